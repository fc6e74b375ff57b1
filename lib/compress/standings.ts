// The best result so far, which is always on disk, and the cascades that might beat it.
import { type Student, isCascade, wasTrained } from './candidate.js';
import { meritOf } from './goal.js';
import type { Doubts } from './students/doubts.js';
import {
  cascadeOf,
  estimateOf,
  type Routing,
  routingWithinBudget,
  routingWithinShare,
} from './techniques/cascade.js';
import type { Trials } from './trials.js';

/** A cascade is more to reason about, so it must be so many times as good as its larger model alone. */
const LEAST_CASCADE_GAIN = 1.08;
const NEARLY = 0.9;
/** Texts that are passed on are longer than most, and wake other threads. */
const SLOW_PATH_COST = 1.25;

/** Takes every student that is offered, and keeps the best. */
export class Standings {
  result: Student | undefined;
  /** Of the tiny student that cascades begin with. */
  doubts: Doubts | undefined;
  /** The most accurate that an earlier run left. */
  earlierTiny: Student | undefined;

  constructor(private readonly trials: Trials) {}

  /** `student` takes the place of `former` whatever their figures say, since timing is noisy. */
  async offer(student: Student, former?: Student): Promise<void> {
    const { goal, folder } = this.trials.setting;
    const { result } = this;
    const { candidate, model } = student;
    if (wasTrained(candidate) && !isCascade(candidate)) folder.shelve(model, candidate);
    if (!goal.admits(candidate) || result === student) return;
    const succeeds = result === former && !goal.limits;
    if (result && !succeeds && !goal.prefers(candidate, result.candidate)) return;
    this.result = student;
    await folder.publish(model, candidate);
  }

  /** Nothing if no cascade of these two could meet the goal. */
  routingFor(doubts: Doubts, larger: Student): Routing | undefined {
    const { goal, examiner } = this.trials.setting;
    if (!goal.limits) return routingWithinBudget(doubts, larger, examiner);
    const { latencyMs: fast = 0, bytes } = doubts.student.candidate;
    const { latencyMs: slow = 0, fileBytes = 0 } = larger.candidate;
    if (slow <= goal.mostLatencyMs || goal.sizeExcessOf({ fileBytes: fileBytes + bytes }) > 1) {
      return undefined;
    }
    return routingWithinShare(doubts, (goal.mostLatencyMs - fast) / (SLOW_PATH_COST * slow));
  }

  /** Makes a cascade with this larger model, if one promises to be the best result. True if it is that, or nearly. */
  async offerCascade(larger: Student): Promise<boolean> {
    const { doubts, result, trials } = this;
    const { goal, examiner } = trials.setting;
    const routing = doubts && trials.hasTimeFor(0) && this.routingFor(doubts, larger);
    if (!routing) return false;
    const estimate = estimateOf(doubts, larger, routing);
    const assessment = examiner.assess(
      doubts.mixedWith(larger.answers, routing.margins),
      doubts.student.answers,
    );
    const expected = {
      ...larger.candidate,
      ...estimate,
      ...assessment,
      latencyMs: 0,
      meetsBudget: examiner.shortfallOf(assessment) <= 0,
    };
    const gains =
      goal.limits !== undefined || meritOf(estimate) > LEAST_CASCADE_GAIN * meritOf(larger.candidate);
    if (!gains) return false;
    if (result && !goal.prefers(expected, result.candidate)) {
      return meritOf(estimate) > NEARLY * meritOf(result.candidate);
    }
    const { model, move } = cascadeOf(doubts, larger, routing);
    const student = await trials.evaluate(model, [...larger.candidate.moves, move], {
      secondOpinion: doubts.student.answers,
      throughput: estimate.throughput,
    });
    if (student) await this.offer(student);
    return student?.candidate.meetsBudget ?? false;
  }

  /** Frees every student that neither it nor the caller holds. */
  sweep(...held: (Student | undefined)[]): void {
    this.trials.keepOnly(this.result, this.doubts?.student, this.earlierTiny, ...held);
  }
}
