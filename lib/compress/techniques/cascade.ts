// Puts a tiny student in front of a larger model, to answer the texts that it is sure of.
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { FIRST_TIER, FirstTier } from '../../models/encoders/first-tier.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import type { Linear } from '../../nn/linear.js';
import { provenanceOf } from '../../nn/provenance.js';
import { percent } from '../../common/units.js';
import type { CascadeRule } from '../../runtime/format/cascade.js';
import { tensor } from '../../tensor/create.js';
import { discarding } from '../../tensor/scope.js';
import { type Student, tinyKindOf } from '../candidate.js';
import type { Doubts } from '../students/doubts.js';
import type { Assessment } from '../examiner.js';
import type { Described, Proposal } from './technique.js';

/** The margins that are tried, in logits, from the widest down. The narrowest leaves little but strange texts to pass on. */
const MARGINS = range(28).map((step) => 10 * 2 ** (-step / 4));
/** A class that loses too much gets a margin so many times as wide, at most so often for each margin. */
const GUARDING = { factor: 1.5, tries: 4 };

/** Once the share that is kept has fallen by this much, narrower margins will not bring it back. */
const WORSENING = 0.003;

/** When the tiny student's answers stand, and the share of the examples that choose for which they do not. */
export interface Routing {
  margins: number[];
  passedOn: number;
}

/** Judges some mixed answers against the budget. */
export interface Judge {
  assess(answers: unknown, secondOpinion: unknown): Assessment;
  shortfallOf(assessment: Assessment): number;
}

/** An entity's class has two tags. */
const isOfClass = (label: string, name: string): boolean =>
  label === name || label.replace(/^[A-Z]-/, '') === name;

/**
 * The narrowest margins that meet the budget, with every class guarded. Wide ones may miss it where narrower ones do not,
 * since a sure tiny student mends mistakes of the larger model. But one that passes again after a miss does so by luck.
 */
export function routingWithinBudget(doubts: Doubts, larger: Student, judge: Judge): Routing | undefined {
  const { labels } = doubts.student.model as TextModel;
  let factors = labels.map(() => 1);
  let found: Routing | undefined;
  let leastShortfall = Infinity;
  for (const margin of MARGINS) {
    let shortfall = Infinity;
    for (let tries = 0; tries <= GUARDING.tries; tries++) {
      const margins = factors.map((factor) => factor * margin);
      const assessment = judge.assess(doubts.mixedWith(larger.answers, margins), doubts.student.answers);
      shortfall = judge.shortfallOf(assessment);
      if (shortfall <= 0) found = { margins, passedOn: doubts.passedOnAt(margins) };
      const { lostClass } = assessment;
      if (!lostClass) break;
      factors = factors.map((factor, at) =>
        isOfClass(labels[at], lostClass.name) ? GUARDING.factor * factor : factor,
      );
    }
    if (shortfall > (found ? 0 : leastShortfall + WORSENING)) break;
    leastShortfall = Math.min(leastShortfall, shortfall);
  }
  return found;
}

/** The widest margins that pass on at most this share. */
export function routingWithinShare(doubts: Doubts, most: number): Routing | undefined {
  const { labels } = doubts.student.model as TextModel;
  return MARGINS.map((margin) => labels.map(() => margin))
    .map((margins) => ({ margins, passedOn: doubts.passedOnAt(margins) }))
    .find(({ passedOn }) => passedOn <= most);
}

/** What a cascade would come to. Timing one on a few texts would show only which of them it happens to pass on. */
export function estimateOf(
  doubts: Doubts,
  { candidate: larger }: Student,
  { margins }: Routing,
): { throughput: number; bytes: number } {
  const tiny = doubts.student.candidate;
  return {
    throughput: 1 / (1 / tiny.throughput + doubts.tokensPassedOnAt(margins) / larger.throughput),
    bytes: tiny.bytes + larger.bytes,
  };
}

/** Both are copied. The tiny student's logits are scaled so that its scores mean what the original's do. */
export function cascadeOf(doubts: Doubts, larger: Student, { margins, passedOn }: Routing): Proposal {
  const tiny = (doubts.student.model as TextModel).clone();
  const gain = doubts.calibratingGainAt(margins);
  const { weight, bias } = tiny.getSubmodule(String(tiny.steps.at(-1))) as Linear;
  discarding(() => [weight.mul_(gain), bias?.mul_(gain)]);
  const { independent, strangest, strangeness } = doubts.questions;
  const rule: CascadeRule = {
    margins: margins.map((margin) => Number((gain * margin).toPrecision(4))),
    independent,
    strangest,
  };
  const tier = new FirstTier(tiny, rule, strangeness.length).eval();
  discarding(() => tier.strangeness.copy_(tensor(Float32Array.from(strangeness)).unsqueeze(1)));
  const model = (larger.model as TextModel).clone();
  model.replaceMember(FIRST_TIER.name, tier);
  provenanceOf(model).config = { ...model.config, [FIRST_TIER.key]: { ...rule, config: tiny.config } };
  return { model, move: { cascade: { firstTier: present(tinyKindOf(doubts.student.candidate)), passedOn } } };
}

/** Two models in one file. */
export const CASCADE: Described = {
  name: 'a cascade',
  describe: ({ cascade }) =>
    cascade ? [`behind ${cascade.firstTier}, which passes on ${percent(cascade.passedOn)}`] : [],
  recipeOf: () => [],
  unsaid: ({ cascade }) =>
    cascade ? [`This is the larger model of a cascade, whose first is ${cascade.firstTier}.`] : [],
};
