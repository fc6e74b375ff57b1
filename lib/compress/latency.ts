// The time for one example alone, as a mean: a cascade's median would hide the texts that it passes on.
import { sum } from '../common/numbers.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import type { Served } from './served.js';

const WARM_UP_CALLS = 3;
const FEWEST_CALLS = 5;
const MOST_CALLS = 2000;
/** The slowest calls are those that something else disturbed. */
const DISTURBED_SHARE = 0.02;

function steadyMeanOf(times: number[]): number {
  const kept = times.toSorted((a, b) => a - b).slice(0, Math.ceil((1 - DISTURBED_SHARE) * times.length));
  return sum(kept) / kept.length;
}

/** In milliseconds. A cascade passes on the share `passedOn`, and has a time for those if any was among the calls. */
export async function meanLatencyOf(
  set: EvaluationSet<Served>,
  served: Served,
  seconds: number,
  passedOn: number = 0,
): Promise<{ mean: number; slow?: number }> {
  const fast: number[] = [];
  const slow: number[] = [];
  const end = performance.now() + 1000 * seconds;
  for (
    let call = 0;
    call < MOST_CALLS && (call < WARM_UP_CALLS + FEWEST_CALLS || performance.now() < end);
    call++
  ) {
    const before = served.executor?.counts.passedOn;
    const start = performance.now();
    await set.answerOne(served, call);
    if (call >= WARM_UP_CALLS) {
      (served.executor?.counts.passedOn === before ? fast : slow).push(performance.now() - start);
    }
  }
  if (slow.length === 0) return { mean: steadyMeanOf(fast) };
  if (fast.length === 0) return { mean: steadyMeanOf(slow), slow: steadyMeanOf(slow) };
  return {
    mean: (1 - passedOn) * steadyMeanOf(fast) + passedOn * steadyMeanOf(slow),
    slow: steadyMeanOf(slow),
  };
}
