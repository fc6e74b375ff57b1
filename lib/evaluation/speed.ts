// Times models in turns, so that whatever disturbs the machine hits them alike.
import { range } from '../common/numbers.js';
import type { EvaluationSet } from './evaluation-set.js';

const FEWEST_TURNS = 3;
const USUAL_TURNS = 11;
const BULK = { least: 4, most: 512 };
const CALLS_IN_A_TURN = { least: 3, most: 10 };

const medianOf = (values: readonly number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Examples a second, over at least this long. */
async function rateOf(answer: () => Promise<number>, seconds: number): Promise<number> {
  const start = performance.now();
  let answered = 0;
  do answered += await answer();
  while (performance.now() - start < 1000 * seconds);
  return (1000 * answered) / (performance.now() - start);
}

/** As many examples as the model answers in one turn of a timing that takes `seconds`. */
export async function bulkSizeFor<Model>(
  set: EvaluationSet<Model>,
  model: Model,
  seconds: number,
): Promise<number> {
  const rate = await rateOf(() => set.answerMany(model, BULK.least), 0.05);
  const fitting = Math.round((rate * seconds) / (2 * USUAL_TURNS));
  return Math.min(BULK.most, Math.max(BULK.least, fitting));
}

/** Examples a second, in calls of `bulkSize`. The others' follow from their median ratio to the first model's. */
export async function throughputsOf<Model>(
  set: EvaluationSet<Model>,
  models: readonly Model[],
  { bulkSize, seconds, signal }: { bulkSize: number; seconds: number; signal?: AbortSignal },
): Promise<number[]> {
  const end = performance.now() + 1000 * seconds;
  const turns: number[][] = [];
  do {
    const rates: number[] = [];
    for (const model of models) {
      rates.push(await rateOf(() => set.answerMany(model, bulkSize), seconds / (2 * USUAL_TURNS)));
    }
    turns.push(rates);
  } while (!signal?.aborted && (turns.length < FEWEST_TURNS || performance.now() < end));
  const first = medianOf(turns.map(([rate]) => rate));
  return models.map((_, at) => first * medianOf(turns.map((rates) => rates[at] / rates[0])));
}

/** The median milliseconds of one example alone. */
export async function latenciesOf<Model>(
  set: EvaluationSet<Model>,
  models: readonly Model[],
  seconds: number,
): Promise<number[]> {
  const end = performance.now() + 1000 * seconds;
  const times = models.map((): number[] => []);
  for (let turn = 0; turn === 0 || (turn < USUAL_TURNS && performance.now() < end); turn++) {
    for (const [at, model] of models.entries()) {
      const turnEnd = performance.now() + (1000 * seconds) / (2 * FEWEST_TURNS);
      for (const call of range(CALLS_IN_A_TURN.most)) {
        const start = performance.now();
        if (call >= CALLS_IN_A_TURN.least && start > turnEnd) break;
        await set.answerOne(model, turn * CALLS_IN_A_TURN.most + call);
        times[at].push(performance.now() - start);
      }
    }
  }
  return times.map(medianOf);
}

/**
 * Examples a second, for a model that is many times as fast as `slow`, or whose speed depends on the example. Both get
 * one large call: as many examples as `slow` answers in `seconds`, at its known `rate`.
 */
export async function throughputsInLargeCallsOf<Model>(
  set: EvaluationSet<Model>,
  slow: Model,
  fast: Model,
  { rate, seconds }: { rate: number; seconds: number },
): Promise<number[]> {
  const bulkSize = Math.min(BULK.most, Math.max(BULK.least, Math.round(rate * seconds)));
  const ratesOf = async (model: Model, turns: number): Promise<number[]> => {
    const rates: number[] = [];
    const end = performance.now() + (1000 * seconds) / FEWEST_TURNS;
    do rates.push(await rateOf(() => set.answerMany(model, bulkSize), 0));
    while (rates.length < turns && performance.now() < end);
    return rates;
  };
  const before = await ratesOf(fast, USUAL_TURNS);
  const slowRates = await ratesOf(slow, FEWEST_TURNS);
  return [medianOf(slowRates), medianOf([...before, ...(await ratesOf(fast, USUAL_TURNS))])];
}
