// Rounds of shrinking the original, distilling and evaluating, until the time is used. It names no technique.
import { present } from '../common/objects.js';
import { type Candidate, type Student, wasTrained } from './candidate.js';
import { isLargeText } from './data/set-sizes.js';
import { release } from './distiller.js';
import type { Standings } from './standings.js';
import { describeMove, TECHNIQUES } from './techniques/all.js';
import type { Proposal, Technique, TechniqueContext } from './techniques/technique.js';
import type { SearchSetting, Trials } from './trials.js';

const ROUNDS = 9;
/** A small model learns what it can in this many passes, and is better served by more rounds. */
const MOST_EPOCHS_A_ROUND = 25;
/** The share of its price that a round takes off a model: with none of the budget left, with all of it, and to reach a limit. */
const SAVING = { least: 0.08, most: 0.33, forLimit: 0.5 };
/** Of the time that is left: a limit should be reached within it, and the rest goes to training. */
const SHARE_TO_LIMIT = 0.6;
/** Of a round, for looking at the data before thinning. */
const SURVEY_SHARE = 0.08;
const SHORTEST_TRAINING = 0.2;
/** More training is worth a round while the last left less than this share of the shortfall. */
const PROMISING = 0.6;
/** More training does not make up a shortfall of so many budgets. */
const FAR_OFF = 2;
const REGAINED = 1.3;
const LONGEST_REST = 3;
/** Of the budget, for each e-fold of bytes that a rounding saves. Any more would gain more if it were spent on thinning. */
const BUDGET_FOR_BYTES = 0.7;
/** After so many rounds have been undone, the fallback leads for a round. */
const UNDONE_BEFORE_CHANGE = 2;
/** With limits: the share of the metric that one rounding may lose, and the share at which training has nothing to add. */
const FOR_LIMITS = { mostLoss: 0.03, whole: 0.998 };
/** Of the time: before a technique that was not worth its loss is tried again, and before the last techniques are. */
const PATIENCE = { retry: 0.3, last: 0.45 };

/** Works on one student that may be smaller than the best so far. */
export class Shrinking {
  /** The smallest that meets the budget; or with limits, the latest. */
  best: Student;
  private readonly setting: SearchSetting;
  /** Halves whenever a round has to be undone, and grows back with each that holds. */
  private boldness = 1;
  private timesUndone = 0;
  private fallbackLeads = false;
  /** What a round takes beside its training, and what one pass over the data takes. */
  private overhead = 0;
  private epochSeconds = Infinity;
  private readonly failedAt = new Map<Technique, number>();
  /** These miss the budget alone or not, but meet it behind a tiny student, as the best result or nearly. */
  private readonly carried = new Set<Candidate>();
  private readonly finished = new Set<Candidate>();
  /** How many more rounds a technique sits out, after it lost to another by far. */
  private readonly resting = new Map<Technique, number>();
  /** How many times its furthest limit `best` is, once the last techniques have done their part. */
  private excess: number;

  constructor(
    private readonly trials: Trials,
    private readonly standings: Standings,
    start: Student,
  ) {
    this.setting = trials.setting;
    this.best = start;
    this.excess = this.setting.goal.excessOf(start.candidate);
  }

  get excessOfBest(): number {
    return this.excess;
  }

  private async adopt(student: Student): Promise<void> {
    const former = this.best;
    this.best = student;
    this.excess = this.setting.goal.excessOf(student.candidate);
    await this.standings.offer(student, former);
  }

  private hasRoom(candidate: Candidate): boolean {
    return candidate.meetsBudget || this.carried.has(candidate);
  }

  private contextFor(student: Student, seconds: number, missed: Student[] = []): TechniqueContext {
    const { workload, inRuntime, distiller, signal } = this.setting;
    return {
      workload,
      inRuntime,
      distiller,
      signal,
      seconds,
      missed,
      saving: this.savingFrom(student.candidate),
    };
  }

  private techniquesFor(student: Student, stage: Technique['stage']): Technique[] {
    return TECHNIQUES.filter(
      (technique) => technique.stage === stage && technique.appliesTo(student, this.setting),
    );
  }

  /** True if a step with no training lost no more than it is worth. */
  private holds({ isWeighed = false }: Technique, before: Candidate, after: Candidate): boolean {
    const { goal } = this.setting;
    if (goal.limits) return before.kept.share - after.kept.share <= FOR_LIMITS.mostLoss;
    const spent = before.kept.share - after.kept.share;
    const worth = BUDGET_FOR_BYTES * (1 - goal.keep) * Math.log(before.bytes / after.bytes);
    return after.meetsBudget && (!isWeighed || spent <= worth + after.kept.error);
  }

  /** The first of a technique's proposals that holds as it is. */
  private async firstThatHolds(technique: Technique, from: Student): Promise<Student | undefined> {
    const missed: Student[] = [];
    // The very first is tried however short the time, since it costs little and gains much.
    while (
      !this.standings.result ||
      this.trials.hasTimeFor(technique.stage === 'last' ? 0 : this.overhead + SHORTEST_TRAINING)
    ) {
      const proposal = await technique.propose(from, this.contextFor(from, 0, missed));
      if (!proposal) break;
      const student = await this.trials.evaluate(proposal.model, [...from.candidate.moves, proposal.move]);
      if (!student || this.holds(technique, from.candidate, student.candidate)) return student;
      if (technique.stage === 'last' && (await this.standings.offerCascade(student))) {
        this.carried.add(student.candidate);
        return student;
      }
      missed.push(student);
      if (technique.isWeighed) this.failedAt.set(technique, this.setting.elapsed());
      if (!this.standings.result) await this.adopt(from);
    }
    return undefined;
  }

  /** Beyond int8, rounding saves only bytes, which a model within its limit on size does not need. */
  private gainsFromRounding(candidate: Candidate): boolean {
    const { goal } = this.setting;
    if (!goal.limits || goal.sizeExcessOf(candidate) > 1) return true;
    return candidate.moves.length === 0 && goal.excessOf(candidate) > 1;
  }

  /** Adopts all that can be had of the best student with no training. */
  async refine(): Promise<void> {
    const from = this.best;
    const { elapsed, allowance } = this.setting;
    const isDue = (technique: Technique): boolean =>
      elapsed() - (this.failedAt.get(technique) ?? -Infinity) > PATIENCE.retry * allowance();
    const techniques = this.gainsFromRounding(from.candidate)
      ? this.techniquesFor(from, 'at once').filter(isDue)
      : [];
    for (const technique of techniques) {
      const student = await this.firstThatHolds(technique, from);
      if (!student) continue;
      await this.adopt(student);
      this.standings.sweep(student);
      return this.refine();
    }
    if (!this.standings.result) await this.adopt(from);
  }

  /** With a budget, they wait until late, since each round would undo them. */
  private areLastTechniquesDue(candidate: Candidate): boolean {
    const { goal, elapsed, allowance } = this.setting;
    if (this.finished.has(candidate)) return false;
    return goal.limits
      ? this.gainsFromRounding(candidate)
      : this.hasRoom(candidate) && elapsed() > PATIENCE.last * allowance();
  }

  /** Offers what the last techniques make of a student, alone and in a cascade. */
  async finish(student: Student): Promise<void> {
    if (!this.areLastTechniquesDue(student.candidate)) return;
    this.finished.add(student.candidate);
    for (const technique of this.techniquesFor(student, 'last')) {
      const finished = await this.firstThatHolds(technique, student);
      if (!finished) continue;
      this.excess = Math.min(this.excess, this.setting.goal.excessOf(finished.candidate));
      await this.standings.offer(finished);
      if (!this.carried.has(finished.candidate)) await this.standings.offerCascade(finished);
    }
  }

  /** Early rounds are short, since a first refit leaves little to recover. No scrap of time remains at the end. */
  private roundSeconds(): number {
    const allowance = this.setting.allowance();
    const { secondsLeft } = this.trials;
    const growing = (allowance / ROUNDS) * Math.min(1.3, 0.4 + (2 * this.setting.elapsed()) / allowance);
    const usual = Math.min(growing, this.overhead + MOST_EPOCHS_A_ROUND * this.epochSeconds);
    return secondsLeft / Math.max(1, Math.round(secondsLeft / Math.max(usual, 3 * this.overhead)));
  }

  /** More, the more of the budget is left; or with limits, so much that they are reached in time. */
  private savingFrom(candidate: Candidate): number {
    const { goal } = this.setting;
    if (goal.limits) {
      const rounds = Math.max(1, (SHARE_TO_LIMIT * this.trials.secondsLeft) / this.roundSeconds());
      // Tables and tokenizing do not shrink with the layers, so a saving there counts for less.
      return Math.min(SAVING.forLimit, SAVING.least + 1 - Math.max(1, this.excess) ** (-1.5 / rounds));
    }
    const slack = this.carried.has(candidate)
      ? 1
      : Math.min(1, -this.shortfallOf(candidate) / Math.max(1e-3, 1 - goal.keep));
    return this.boldness * (SAVING.least + (SAVING.most - SAVING.least) * Math.sqrt(Math.max(0, slack)));
  }

  /** Of what some techniques propose, that which adds least to the loss for its saving. The others are freed. */
  private async bestProposal(
    techniques: Technique[],
    from: Student,
    seconds: number,
  ): Promise<Proposal | undefined> {
    const { distiller, signal } = this.setting;
    const proposals: (Proposal & { technique: Technique })[] = [];
    for (const technique of techniques) {
      const rounds = this.resting.get(technique) ?? 0;
      this.resting.set(technique, rounds - 1);
      if (rounds > 0 && proposals.length > 0) continue;
      const proposal = signal?.aborted
        ? undefined
        : await technique.propose(from, this.contextFor(from, seconds));
      if (proposal) proposals.push({ ...proposal, technique });
    }
    if (proposals.length < 2) return proposals.at(0);
    const before = await distiller.probe(from.model);
    const rates: number[] = [];
    for (const { model, saving = 1, technique } of proposals) {
      const harm = (await distiller.probe(model)) - before;
      rates.push(((technique.lastingHarm ?? 1) * harm) / saving);
    }
    const least = Math.min(...rates);
    for (const [at, { technique }] of proposals.entries()) {
      this.resting.set(
        technique,
        Math.min(LONGEST_REST, Math.round(Math.log2(rates[at] / Math.max(1e-12, least)))),
      );
    }
    const [chosen] = proposals.splice(Math.max(0, rates.indexOf(least)), 1);
    for (const { model } of proposals) release(model);
    return chosen;
  }

  private async shrink(from: Student, seconds: number): Promise<Proposal | undefined> {
    const techniques = this.techniquesFor(from, 'before training');
    const inTurn = this.fallbackLeads ? [true, false] : [false, true];
    this.fallbackLeads = false;
    for (const wanted of inTurn) {
      const proposal = await this.bestProposal(
        techniques.filter(({ isFallback = false }) => isFallback === wanted),
        from,
        seconds,
      );
      if (proposal) return proposal;
    }
    return undefined;
  }

  /** Shrinks a student that has room for that, or else only trains it. Returns nothing if it cannot go on. */
  private async round(from: Student): Promise<Student | undefined> {
    const { workload, goal, distiller, log, signal } = this.setting;
    const start = this.setting.elapsed();
    const seconds = this.roundSeconds();
    const shrinks = goal.limits ? this.excess > 1 : this.hasRoom(from.candidate);
    const proposal = shrinks
      ? await this.shrink(from, SURVEY_SHARE * seconds)
      : { model: from.model.clone(), move: {} };
    if (!proposal) return undefined;
    const { model, move } = proposal;

    const shrinking = this.setting.elapsed() - start;
    const evaluating = Math.max(0, this.overhead - shrinking);
    const trainingSeconds = Math.max(SHORTEST_TRAINING, seconds - shrinking - evaluating);
    const { steps, learningRate } = await log.training(describeMove(move), trainingSeconds, (onStep) =>
      distiller.distil(model, trainingSeconds, signal, onStep),
    );
    if (signal?.aborted) return undefined;
    const epochs = steps / workload.batchesPerEpoch;
    const student = await this.trials.evaluate(model, [
      ...from.candidate.moves,
      { ...move, epochs, learningRate },
    ]);
    if (!student) return undefined;
    this.epochSeconds = trainingSeconds / epochs;
    const goesOn = goal.admits(student.candidate);
    await (goesOn ? this.adopt(student) : this.standings.offer(student));
    const beside = this.setting.elapsed() - start - trainingSeconds;
    this.overhead = beside;
    if (goesOn) await this.refine();
    const refined = goesOn ? this.best : student;
    const finishing = this.setting.elapsed();
    if (await this.standings.offerCascade(refined)) {
      this.carried.add(refined.candidate);
      this.best = refined;
    }
    await this.finish(this.best);
    if (isLargeText(workload)) this.overhead = beside + this.setting.elapsed() - finishing;
    return refined;
  }

  private shortfallOf(candidate: Candidate): number {
    return this.setting.examiner.shortfallOf(candidate);
  }

  /** With limits, there is nothing to gain from a model that is within them and has lost next to nothing. */
  get isDone(): boolean {
    const { candidate } = present(this.standings.result);
    return (
      this.setting.goal.limits !== undefined &&
      candidate.meetsBudget &&
      !wasTrained(candidate) &&
      candidate.kept.share >= FOR_LIMITS.whole
    );
  }

  /** A student that misses the budget is trained for as long as it gains fast, and then given up for a smaller step from the best. */
  async run(): Promise<void> {
    const { goal } = this.setting;
    let current = this.best;
    while (!this.isDone && this.trials.hasTimeFor(this.overhead + SHORTEST_TRAINING)) {
      const next = await this.round(current);
      if (!next) break;
      const before = current.candidate;
      const after = next.candidate;
      const isFarOff = this.shortfallOf(after) > FAR_OFF * (1 - goal.keep);
      const mayRecover = this.hasRoom(before)
        ? !isFarOff
        : this.shortfallOf(after) < PROMISING * this.shortfallOf(before);
      const isHopeful = goal.admits(after) || this.hasRoom(after) || mayRecover;
      current = isHopeful ? next : this.best;
      this.standings.sweep(current, this.best);
      if (this.hasRoom(after)) this.boldness = Math.min(1, REGAINED * this.boldness);
      if (isHopeful) continue;
      this.boldness /= isFarOff ? 4 : 2;
      this.timesUndone++;
      this.fallbackLeads = this.timesUndone === UNDONE_BEFORE_CHANGE && !isFarOff;
    }
  }
}
