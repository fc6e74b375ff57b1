// Makes students of models, against the clock, and frees them when nothing holds them any more.
import { present } from '../common/objects.js';
import { unlessStopped } from '../common/stopping.js';
import type { Module } from '../nn/module.js';
import type { Candidate, Move, Student } from './candidate.js';
import { Costs } from './costs.js';
import type { Workload } from './data/workload.js';
import { type Distiller, release } from './distiller.js';
import type { Examiner, Known } from './examiner.js';
import type { Goal } from './goal.js';
import type { ProgressLog } from './report/progress-log.js';
import type { ResultFolder } from './result-folder.js';
import { type Served, whileServed } from './served.js';
import { describeMove } from './techniques/all.js';

/** A candidate whose evaluation runs over the time by more than this share is given up. */
const GRACE = 0.03;

/** What a search works with. */
export interface SearchSetting {
  workload: Workload;
  goal: Goal;
  distiller: Distiller;
  examiner: Examiner;
  folder: ResultFolder;
  log: ProgressLog;
  inRuntime: boolean;
  allowsCascades: boolean;
  savesCandidates: boolean;
  seed: number;
  /** Seconds used so far, by earlier runs too; and those that the search may use, as far as is known by now. */
  elapsed: () => number;
  allowance: () => number;
  signal?: AbortSignal;
}

/** Evaluates, records and prints each model that is tried. */
export class Trials {
  private readonly alive = new Set<Student>();

  constructor(readonly setting: SearchSetting) {}

  get secondsLeft(): number {
    return this.setting.allowance() - this.setting.elapsed();
  }

  hasTimeFor(seconds: number): boolean {
    return !this.setting.signal?.aborted && this.secondsLeft > seconds;
  }

  /** Fires when the user stops the search, or when its time is over and it has a result. */
  private deadline(): AbortSignal {
    const { signal, folder } = this.setting;
    const seconds = Math.max(0, this.secondsLeft + GRACE * this.setting.allowance());
    const timeout = folder.hasResult
      ? AbortSignal.timeout(Math.min(2 ** 31 - 1, Math.ceil(1000 * seconds)))
      : undefined;
    return AbortSignal.any([signal, timeout].filter((one) => one !== undefined));
  }

  private async studentOf(served: Served, candidate: Candidate, answers: unknown): Promise<Student> {
    const student = {
      model: served.model,
      candidate,
      answers,
      costs: await Costs.measure(this.setting.workload, served),
    };
    this.alive.add(student);
    return student;
  }

  private async tried(
    served: Served,
    moves: Move[],
    signal: AbortSignal,
    known: Known = {},
  ): Promise<Student> {
    const { examiner, folder, log, savesCandidates } = this.setting;
    const answers = await examiner.answersOf(served, signal);
    const secondOpinion = moves.at(0)?.tinyStudent ? answers : known.secondOpinion;
    const candidate = {
      name: moves.length > 0 ? describeMove(present(moves.at(-1))) : 'original',
      moves,
      ...(await examiner.examine(served, { ...known, answers, secondOpinion }, moves, signal)),
      seconds: this.setting.elapsed(),
    };
    folder.record(candidate);
    if (savesCandidates) await folder.saveCandidate(served.model);
    log.candidate(candidate, folder.candidates[0], this.setting.goal);
    return this.studentOf(served, candidate, answers);
  }

  /** It is recorded once, however many runs there are. */
  async original(): Promise<Student> {
    const { examiner, folder } = this.setting;
    const known = folder.candidates.at(0);
    return known
      ? this.renewed(examiner.original, known)
      : this.tried(examiner.original, [], this.deadline());
  }

  /** Gives nothing if the search had to stop meanwhile. */
  async evaluate(model: Module, moves: Move[], known?: Known): Promise<Student | undefined> {
    const { workload, inRuntime } = this.setting;
    const signal = this.deadline();
    const student = await whileServed(model, workload.sample, inRuntime, (served) =>
      unlessStopped(signal, this.tried(served, moves, signal, known)),
    );
    if (!student) release(model);
    return student;
  }

  private async renewed(served: Served, candidate: Candidate): Promise<Student> {
    const { examiner, folder, workload } = this.setting;
    const needsAnswers = folder.isGoalNew || workload.text?.decides !== undefined;
    const answers = needsAnswers ? await examiner.answersOf(served, undefined) : undefined;
    if (folder.isGoalNew) {
      const figures = await examiner.limitedFiguresOf(served, candidate.moves);
      Object.assign(candidate, { lostClass: examiner.assess(answers).lostClass }, figures);
      candidate.meetsBudget = examiner.meetsGoal(candidate, candidate.moves.length === 0);
    }
    return this.studentOf(served, candidate, answers);
  }

  /** An earlier run's model, judged by this run's goal. */
  reopen({ model, candidate }: Pick<Student, 'model' | 'candidate'>): Promise<Student> {
    const { workload, inRuntime } = this.setting;
    return whileServed(model, workload.sample, inRuntime, (served) => this.renewed(served, candidate));
  }

  /** Frees every student but these. */
  keepOnly(...held: (Student | undefined)[]): void {
    for (const student of this.alive) {
      if (held.includes(student)) continue;
      this.alive.delete(student);
      if (student.model !== this.setting.workload.model) release(student.model);
    }
  }
}
