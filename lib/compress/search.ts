// The search: rounds of shrinking, distilling and evaluating, until the time is used. It names no technique.
import { present } from '../common/objects.js';
import { unlessStopped } from '../common/stopping.js';
import type { Module } from '../nn/module.js';
import type { Candidate, Move, Student } from './candidate.js';
import { Costs } from './costs.js';
import type { Workload } from './data/workload.js';
import { type Distiller, release } from './distiller.js';
import type { Examiner } from './examiner.js';
import type { ProgressLog } from './report/progress-log.js';
import type { ResultFolder } from './result-folder.js';
import { type Served, whileServed } from './served.js';
import { describeMove } from './techniques/all.js';
import type { Proposal, Technique, TechniqueContext } from './techniques/technique.js';

const ROUNDS = 9;
/** A small model learns what it can in this many passes, and is better served by more rounds. */
const MOST_EPOCHS_A_ROUND = 25;
/** The share of its price that a round takes off a model: with none of the budget left, and with all of it. */
const SAVING = { least: 0.08, most: 0.33 };
/** Of a round, for looking at the data before thinning. */
const SURVEY_SHARE = 0.08;
const SHORTEST_TRAINING = 0.2;
/** More training is worth a round while the last left less than this share of the shortfall. */
const PROMISING = 0.6;
const REGAINED = 1.3;
/** A candidate whose evaluation runs over the time by more than this share is given up. */
const GRACE = 0.03;
/** After so many rounds have been undone, another technique leads for a round. */
const UNDONE_BEFORE_CHANGE = 2;

/** What a search works with. */
export interface SearchSetting {
  workload: Workload;
  techniques: readonly Technique[];
  distiller: Distiller;
  examiner: Examiner;
  folder: ResultFolder;
  log: ProgressLog;
  inRuntime: boolean;
  keep: number;
  savesCandidates: boolean;
  /** Seconds used so far, by earlier runs too; and those that the search may use, as far as is known by now. */
  elapsed(): number;
  allowance(): number;
  signal?: AbortSignal;
}

/** Keeps the best student so far on disk, and works on one that may be smaller. */
export class Search {
  private best: Student | undefined;
  /** Halves whenever a round has to be undone, and grows back with each that holds. */
  private boldness = 1;
  private timesUndone = 0;
  /** The technique that the next round starts with, among those that need training. */
  private leading = 0;
  /** What a round takes beside its training, and what one pass over the data takes. */
  private overhead = 0;
  private epochSeconds = Infinity;

  constructor(private readonly setting: SearchSetting) {}

  /** Fires when the user stops the search, or when its time is over and it has a result. */
  private deadline(): AbortSignal {
    const { signal } = this.setting;
    const seconds = Math.max(0, this.secondsLeft() + GRACE * this.setting.allowance());
    const timeout = this.best && AbortSignal.timeout(Math.min(2 ** 31 - 1, Math.ceil(1000 * seconds)));
    return AbortSignal.any([signal, timeout].filter((one) => one !== undefined));
  }

  private async studentOf(served: Served, moves: Move[], signal: AbortSignal): Promise<Student> {
    const { workload, examiner, folder, log, savesCandidates } = this.setting;
    const candidate = {
      name: moves.length > 0 ? describeMove(present(moves.at(-1))) : 'original',
      moves,
      ...(await examiner.examine(served, signal)),
      seconds: this.setting.elapsed(),
    };
    folder.record(candidate);
    if (savesCandidates) await folder.saveCandidate(served.model);
    log.candidate(candidate, folder.candidates[0]);
    return { model: served.model, candidate, costs: await Costs.measure(workload, served) };
  }

  /** Gives nothing if the search had to stop meanwhile. */
  private evaluate(model: Module, moves: Move[]): Promise<Student | undefined> {
    const { workload, inRuntime } = this.setting;
    const signal = this.deadline();
    return whileServed(model, workload.sample, inRuntime, (served) =>
      unlessStopped(signal, this.studentOf(served, moves, signal)),
    );
  }

  private discard(student: Student | undefined): void {
    if (student && student !== this.best && student.model !== this.setting.workload.model) {
      release(student.model);
    }
  }

  private async adopt(student: Student): Promise<void> {
    const former = this.best;
    this.best = student;
    await this.setting.folder.publish(student.model, student.candidate);
    this.discard(former);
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

  private techniquesFor(student: Student, needsTraining: boolean): Technique[] {
    return this.setting.techniques.filter(
      (technique) => technique.needsTraining === needsTraining && technique.appliesTo(student, this.setting),
    );
  }

  /** The first of a technique's proposals that meets the budget as it is. */
  private async firstThatHolds(technique: Technique, from: Student): Promise<Student | undefined> {
    const missed: Student[] = [];
    try {
      // The very first is tried however short the time, since it costs little and gains much.
      while (!this.best || this.hasTime()) {
        const proposal = await technique.propose(from, this.contextFor(from, 0, missed));
        if (!proposal) break;
        const student = await this.evaluate(proposal.model, [...from.candidate.moves, proposal.move]);
        if (!student || student.candidate.meetsBudget) return student;
        missed.push(student);
        if (!this.best) await this.adopt(from);
      }
      return undefined;
    } finally {
      for (const student of missed) this.discard(student);
    }
  }

  /** Adopts all that can be had of a student that meets the budget, with no training. */
  private async refine(from: Student): Promise<Student> {
    for (const technique of this.techniquesFor(from, false)) {
      const student = await this.firstThatHolds(technique, from);
      if (!student) continue;
      await this.adopt(student);
      return this.refine(student);
    }
    if (this.best !== from) await this.adopt(from);
    return from;
  }

  private hasTime(): boolean {
    const { signal } = this.setting;
    return !signal?.aborted && this.secondsLeft() > this.overhead + SHORTEST_TRAINING;
  }

  private secondsLeft(): number {
    return this.setting.allowance() - this.setting.elapsed();
  }

  /** Early rounds are short, since a first refit leaves little to recover. No scrap of time remains at the end. */
  private roundSeconds(): number {
    const allowance = this.setting.allowance();
    const growing = (allowance / ROUNDS) * Math.min(1.3, 0.4 + (2 * this.setting.elapsed()) / allowance);
    const usual = Math.min(growing, this.overhead + MOST_EPOCHS_A_ROUND * this.epochSeconds);
    return (
      this.secondsLeft() / Math.max(1, Math.round(this.secondsLeft() / Math.max(usual, 3 * this.overhead)))
    );
  }

  /** More, the more of the budget is left. */
  private savingFrom(candidate: Candidate): number {
    const slack = Math.min(1, -this.shortfallOf(candidate) / Math.max(1e-3, 1 - this.setting.keep));
    return this.boldness * (SAVING.least + (SAVING.most - SAVING.least) * Math.sqrt(Math.max(0, slack)));
  }

  /** Asks each technique that needs training in turn. */
  private async shrink(from: Student, seconds: number): Promise<Proposal | undefined> {
    const techniques = this.techniquesFor(from, true);
    const inTurn = [...techniques.slice(this.leading), ...techniques.slice(0, this.leading)];
    this.leading = 0;
    for (const technique of inTurn) {
      if (this.setting.signal?.aborted) break;
      const proposal = await technique.propose(from, this.contextFor(from, seconds));
      if (proposal) return proposal;
    }
    return undefined;
  }

  /** Shrinks a student that meets the budget, or else only trains it. Returns nothing if it cannot go on. */
  private async round(from: Student): Promise<Student | undefined> {
    const { workload, distiller, log, signal } = this.setting;
    const start = this.setting.elapsed();
    const seconds = this.roundSeconds();
    const proposal = from.candidate.meetsBudget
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
    const student = await this.evaluate(model, [...from.candidate.moves, { ...move, epochs, learningRate }]);
    if (!student) return undefined;
    this.epochSeconds = trainingSeconds / epochs;
    if (student.candidate.meetsBudget) await this.adopt(student);
    this.overhead = this.setting.elapsed() - start - trainingSeconds;
    return student.candidate.meetsBudget ? this.refine(student) : student;
  }

  /** The student that the rounds begin with: where an earlier run left off, or what needs no training. */
  private async begin(): Promise<Student> {
    const { workload, folder, examiner, inRuntime } = this.setting;
    const earlier = folder.restore(workload.model);
    if (!earlier) return this.refine(await this.studentOf(examiner.original, [], this.deadline()));
    const costs = await whileServed(earlier.model, workload.sample, inRuntime, (served) =>
      Costs.measure(workload, served),
    );
    const student = { ...earlier, costs };
    // A run that was stopped at once has tried nothing.
    if (folder.candidates.length === 1) return this.refine(student);
    await this.adopt(student);
    return student;
  }

  private shortfallOf(candidate: Candidate): number {
    return this.setting.examiner.shortfallOf(candidate);
  }

  /** A student that misses the budget is trained for as long as it gains fast, and then given up for a smaller step from the best. */
  async run(): Promise<Student> {
    let current = await this.begin();
    while (this.hasTime()) {
      const next = await this.round(current);
      if (!next) break;
      const before = current.candidate;
      const after = next.candidate;
      this.discard(current);
      current = next;
      if (after.meetsBudget) this.boldness = Math.min(1, REGAINED * this.boldness);
      if (
        after.meetsBudget ||
        before.meetsBudget ||
        this.shortfallOf(after) < PROMISING * this.shortfallOf(before)
      ) {
        continue;
      }
      this.discard(current);
      current = present(this.best);
      this.boldness /= 2;
      this.timesUndone++;
      if (this.timesUndone === UNDONE_BEFORE_CHANGE) this.leading = 1;
    }
    this.discard(current);
    return present(this.best);
  }
}
