// A seeded simulation of each kind of interval. It calls the estimator itself, since it needs a known truth.
import { describe, expect, test } from 'vitest';
import { quickUniform } from '../../dist/common/numbers.js';
import { estimateKept, estimateMetric, examplesToSettle, meanOf } from '../../dist/evaluation/estimate.js';
import { spearman } from '../../dist/evaluation/metrics.js';

const SHARES = [0.9, 0.99, 0.999];
const SIZES = [30, 100, 300, 1000];
const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const normal = (uniform) => Math.sqrt(-2 * Math.log(1 - uniform())) * Math.cos(2 * Math.PI * uniform());
const marks = (sample, pairs) =>
  estimateKept(sample, meanOf(pairs.map(([, own]) => own)), meanOf(pairs.map(([original]) => original)));

/** Each draws `count` items from a world in which just `share` is kept, and gives the interval. */
const KINDS = {
  'one accuracy': (count, share, uniform) =>
    estimateMetric({ count, ceiling: 1 }, meanOf(times(count, () => Number(uniform() < share)))),

  agreement: (count, share, uniform) =>
    marks(
      { count, ceiling: 1 },
      times(count, () => [1, Number(uniform() < share)]),
    ),

  // The original is right on 80%. The result loses twice its net loss, and wins half of that back.
  accuracy: (count, share, uniform) =>
    marks(
      { count, ceiling: 1 },
      times(count, () =>
        uniform() < 0.8 ? [1, Number(uniform() > 2 * (1 - share))] : [0, Number(uniform() < 4 * (1 - share))],
      ),
    ),

  // Five questions share a context, and fail together.
  'answers that share a text'(count, share, uniform) {
    const holds = times(count / 5, () => Number(uniform() < share));
    const sources = times(count, (at) => [Math.floor(at / 5)]);
    return marks(
      { count, sources, ceiling: 1 },
      sources.map(([context]) => [1, holds[context]]),
    );
  },

  // A text has up to five entities, and loses all or none. F1 is then 2r / (1 + r) of the recall r.
  F1(count, share, uniform) {
    const wanted = times(count, () => Math.floor(6 * uniform()));
    const found = wanted.map((own) => (uniform() < share / (2 - share) ? own : 0));
    const f1 = (items) => (2 * meanOf(found)(items)) / (meanOf(found)(items) + meanOf(wanted)(items));
    return estimateKept({ count, ceiling: 1 }, f1, () => 1);
  },

  // Most queries keep their results, and the others move far, up or down.
  nDCG(count, share, uniform) {
    const moved = Math.min(1, 20 * (1 - share));
    const pairs = times(count, () => {
      const original = 0.5 * uniform();
      return [original, uniform() < moved ? original * 2 * uniform() * (1 - (1 - share) / moved) : original];
    });
    return marks({ count, ceiling: 1 }, pairs);
  },

  // Each text is in four pairs, and both its worth and its error are in each pair's score.
  'Spearman of pairs that share texts'(count, share, uniform) {
    const texts = count / 2;
    const sources = times(count, (at) => [at % texts, (at + 1 + Math.floor(at / texts)) % texts]);
    const [scores, errors] = times(2, () => {
      const own = times(texts, () => normal(uniform));
      return sources.map(([first, second]) => own[first] + own[second] + normal(uniform));
    });
    const pearson = 2 * Math.sin((Math.PI * share) / 6);
    const noisy = scores.map((score, at) => pearson * score + Math.sqrt(1 - pearson ** 2) * errors[at]);
    const order = (items) =>
      spearman(
        items.map((at) => scores[at]),
        items.map((at) => noisy[at]),
      );
    return estimateKept({ count, sources, ceiling: 1 }, order, () => 1);
  },

  // The loss of each text grows by a skewed amount.
  perplexity(count, share, uniform) {
    const growth = times(count, () => -Math.log(share) * (normal(uniform) - Math.log(1 - uniform())));
    return estimateKept(
      { count },
      (items) => Math.exp(-meanOf(growth)(items)),
      () => 1,
    );
  },
};

describe.each(Object.keys(KINDS))('the interval of %s', (kind) => {
  test.each(SIZES)('holds the truth 93 times in 100 or more, with %i examples', (count) => {
    // Perplexity's interval has no margin to spare, so chance must be kept small there.
    const trials = kind === 'perplexity' ? 1000 : Math.max(100, Math.min(400, 30_000 / count));
    for (const share of SHARES) {
      const uniform = quickUniform(count, 1000 * share);
      const intervals = times(trials, () => KINDS[kind](count, share, uniform));
      const held = intervals.filter(({ low, high }) => low <= share && share <= high);
      expect(held.length / trials, `at ${share}`).toBeGreaterThanOrEqual(0.93);
    }
  });
});

const agreeing = (count, changed) =>
  marks(
    { count, ceiling: 1 },
    times(count, (at) => [1, Number(at >= changed)]),
  );

test("an interval is about as wide as Wilson's, and no wider", () => {
  // scipy.stats.binomtest(k, n).proportion_ci(method='wilson').low
  expect(agreeing(300, 0).low).toBeCloseTo(0.98736, 3);
  expect(agreeing(1000, 10).low).toBeCloseTo(0.98169, 2);
  expect(agreeing(1000, 0).high).toBe(1);
});

test('as many examples as it says do settle a budget', () => {
  const needed = examplesToSettle(agreeing(200, 1), 0.99, 200);
  const [fewer, more] = [0.6, 1.2].map((factor) => 200 * Math.round((factor * needed) / 200));
  expect(agreeing(fewer, fewer / 200).low).toBeLessThan(0.99);
  expect(agreeing(more, more / 200).low).toBeGreaterThan(0.99);
});
