// Tries tiny students, in stages that double, for as long as they gain.
import {
  type DynamicQuantization,
  canHaveTableOf,
  quantizeDynamically,
  wordTableOf,
} from '../algorithms/quantization/dynamic.js';
import { sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import type { TextModel } from '../models/encoders/text-model.js';
import type { Executor } from '../runtime/engine/executor.js';
import { TASKS } from '../tasks/registry.js';
import type { Student } from './candidate.js';
import { isLargeText } from './data/set-sizes.js';
import type { TextMaterial } from './data/workload.js';
import { release } from './distiller.js';
import { meritOf } from './goal.js';
import { whileServed } from './served.js';
import type { Standings } from './standings.js';
import { Doubts, type Questions, questionsOf } from './students/doubts.js';
import { Learner } from './students/learner.js';
import { Lessons } from './students/lessons.js';
import { newStudent, type TinyShape } from './students/new-student.js';
import { TINY_KINDS } from './techniques/all.js';
import type { TinyJob, TinyKind } from './techniques/technique.js';
import type { SearchSetting, Trials } from './trials.js';

/** Of the time: the first stage; all stages, where a larger model needs time too; and all, where a tiny student may do alone. */
const SHARES = { first: 0.05, besideLarger: 0.27, alone: 0.9 };
const FIRST_STAGE_SECONDS = { least: 2, most: 30 };
/** Of a stage, for the teacher's answers. */
const LABELLING_SHARE = 0.45;
/** No tiny student comes nearer to an embedder than this. */
const TIGHTEST_FOR_VECTORS = { similarity: 0.97, search: 0.85 };
/** Each doubling of the time takes about a quarter off a tiny student's loss. */
const LOSS_AFTER_DOUBLING = 0.72;
/** A cascade that passes on more than this gains too little; and a stage must leave at most this much of the last one's share. */
const PASSED_ON = { most: 0.8, left: 0.9 };
/** What a row of the table takes for each of its values, with the common words' finer ones; and the layers' bytes. */
const TINY_BYTES = { perValue: 0.3, layers: 1.5e5 };

/** Whether shrinking the original will reach the limits, if there are any. */
export type Prospect = 'good' | 'doubtful' | 'hopeless';

/** One kind's student, while it learns. */
interface Pupil {
  kind: TinyKind;
  learner: Learner;
  epochs: number;
  /** On its last lessons, which tells pupils apart with less noise than the examples that choose do. */
  loss: number;
  latest?: Student;
}

/** True if tiny students are worth a first stage. */
export function isScouted({ workload, goal }: Pick<SearchSetting, 'workload' | 'goal'>): boolean {
  const isInReach =
    workload.task !== 'feature-extraction' ||
    goal.keep <= TIGHTEST_FOR_VECTORS[workload.split.use ?? 'similarity'];
  return isLargeText(workload) && (isInReach || goal.limits !== undefined);
}

/** Lasts for one run's scouting. */
export class Scouting {
  private readonly setting: SearchSetting;
  private readonly text: TextMaterial;
  private pupils: Pupil[] = [];
  private questions: Questions | undefined;
  /** What the best cascade with `larger` would pass on. */
  private passedOn = 1;

  /** `larger` is the best of the original's own kind so far. */
  constructor(
    private readonly trials: Trials,
    private readonly standings: Standings,
    private readonly larger: Student,
    private readonly prospect: Prospect,
  ) {
    this.setting = trials.setting;
    this.text = present(this.setting.workload.text);
  }

  private get job(): TinyJob {
    const { task, model } = this.setting.workload;
    const isPerText = TASKS[present((model as TextModel).taskName)].head.isPerText;
    // Special tokens stand between the texts of a pair.
    const hasPairs = this.text.sequences
      .slice(0, 32)
      .some(({ body }) => (body.at(-1) ?? 0) - body[0] >= body.length);
    if (task === 'feature-extraction') return { answers: 'with a vector', hasPairs };
    return { answers: isPerText ? 'for each text' : 'for each token', hasPairs };
  }

  /** The table is most of a tiny student, so a limit on size narrows that. */
  private withinSize(shape: TinyShape): TinyShape {
    const { goal, workload } = this.setting;
    const { fileBytes = 0, bytes } = this.larger.candidate;
    const room = (goal.limits?.bytes ?? Infinity) - (fileBytes - bytes) - TINY_BYTES.layers;
    const widest = room / (TINY_BYTES.perValue * wordTableOf(workload.model).size(0));
    return { ...shape, tableWidth: Math.min(shape.tableWidth, Math.max(16, 8 * Math.floor(widest / 8))) };
  }

  private enrol(): Pupil[] {
    const { workload, seed } = this.setting;
    return TINY_KINDS.flatMap((kind) => {
      const shape = kind.shapeFor(this.job);
      if (!shape) return [];
      const model = newStudent(workload.model as TextModel, this.withinSize(shape));
      return {
        kind,
        learner: new Learner(model, workload, kind.learningRate, seed),
        epochs: 0,
        loss: Infinity,
      };
    });
  }

  /** Trains it on, and evaluates a rounded copy. */
  private async teach(pupil: Pupil, lessons: Lessons, seconds: number): Promise<void> {
    const { log, signal } = this.setting;
    const { kind, learner } = pupil;
    const run = await log.training(kind.name, seconds, (onStep) =>
      learner.train(lessons.all, seconds, signal, onStep),
    );
    if (signal?.aborted) return;
    pupil.loss = run.loss;
    pupil.epochs += run.steps / this.setting.workload.batchesPerEpoch;
    const model = learner.model.clone();
    // A tag or a vector rests on each rare word, and a label seldom does.
    const bits = this.job.answers === 'for each text' ? 1 : 2;
    const quantization: DynamicQuantization = {
      float_layers: [],
      table_bits: canHaveTableOf(model, bits) ? bits : 8,
    };
    quantizeDynamically(model, quantization, this.text.words.common(true));
    const move = { tinyStudent: kind.name, quantization, epochs: pupil.epochs };
    const student = await this.trials.evaluate(model, [move]);
    if (!student) return;
    pupil.latest = student;
    await this.standings.offer(student);
  }

  /** Makes it the first tier of cascades, unless an earlier run's passes on less, and tries one. */
  private async offerAsFirstTier(student: Student, teacher: Executor): Promise<void> {
    const { workload, allowsCascades } = this.setting;
    if (!allowsCascades || !this.text.decides) return;
    this.questions ??= await questionsOf(this.text, teacher);
    const { questions } = this;
    const doubts = await whileServed(student.model, workload.sample, true, ({ executor }) =>
      Doubts.of(student, present(executor), questions),
    );
    const passedOn = this.standings.routingFor(doubts, this.larger)?.passedOn ?? 1;
    const followsEarlierRun =
      this.standings.doubts !== undefined && this.standings.doubts.student === this.standings.earlierTiny;
    if (followsEarlierRun && passedOn >= this.passedOn) return;
    this.standings.doubts = doubts;
    this.passedOn = passedOn;
    await this.standings.offerCascade(this.larger);
  }

  /** True if so many more doublings of its time should bring it within the budget. */
  private mayDoAlone({ candidate }: Student, doublings: number): boolean {
    const { examiner, goal } = this.setting;
    if (goal.limits) return this.prospect === 'hopeless';
    const regained =
      (1 - candidate.kept.share + candidate.kept.error) * (1 - LOSS_AFTER_DOUBLING ** doublings);
    return examiner.shortfallOf(candidate) < regained;
  }

  /** The one to go on with: the cheapest that may do alone, or else the most accurate. */
  private favourite(doublings: number): Pupil | undefined {
    const judged = this.pupils.flatMap((pupil) => (pupil.latest ? { pupil, ...pupil.latest } : []));
    const { goal } = this.setting;
    const byAccuracy = judged.toSorted((a, b) => a.pupil.loss - b.pupil.loss);
    if (goal.limits) {
      return (byAccuracy.find(({ candidate }) => goal.excessOf(candidate) <= 1) ?? judged.at(0))?.pupil;
    }
    const hopeful = judged.filter((student) => this.mayDoAlone(student, doublings / 2));
    return (hopeful.toSorted((a, b) => meritOf(b.candidate) - meritOf(a.candidate)).at(0) ?? byAccuracy.at(0))
      ?.pupil;
  }

  private async stage(lessons: Lessons, seconds: number): Promise<void> {
    const { workload, log, signal } = this.setting;
    const labelling = LABELLING_SHARE * seconds;
    const latest = this.pupils.at(0)?.latest;
    await log.training("the original's answers", labelling, () =>
      latest
        ? whileServed(latest.model, workload.sample, true, ({ executor }) =>
            lessons.grow(labelling, executor, signal),
          )
        : lessons.grow(labelling, undefined, signal),
    );
    const effort = sum(this.pupils.map(({ kind }) => kind.effort));
    for (const pupil of this.pupils) {
      if (this.trials.hasTimeFor(0)) {
        await this.teach(pupil, lessons, ((seconds - labelling) * pupil.kind.effort) / effort);
      }
    }
  }

  private dismissAllBut(kept: Pupil | undefined): void {
    for (const pupil of this.pupils) if (pupil !== kept) pupil.learner.dispose();
    this.pupils = kept ? [kept] : [];
    this.standings.sweep(this.larger, kept?.latest);
  }

  private async runStages(teacher: Executor): Promise<void> {
    const { workload, seed, elapsed, goal, examiner } = this.setting;
    const lessons = new Lessons(workload, teacher, seed + this.setting.folder.candidates.length);
    const start = elapsed();
    const whole = this.trials.secondsLeft;
    const leftOf = (share: number): number => share * whole - (elapsed() - start);
    let seconds = Math.min(
      FIRST_STAGE_SECONDS.most,
      Math.max(FIRST_STAGE_SECONDS.least, SHARES.first * whole),
    );
    let hasMet = false;
    this.pupils = this.enrol();
    while (this.trials.hasTimeFor(seconds)) {
      const before = this.passedOn;
      const keptBefore = this.pupils.at(0)?.latest?.candidate.kept.share ?? -Infinity;
      await this.stage(lessons, seconds);
      const doublings = Math.log2(1 + Math.max(0, leftOf(SHARES.alone)) / (2 * seconds));
      this.dismissAllBut(this.favourite(doublings));
      const latest = this.pupils.at(0)?.latest;
      if (latest && this.trials.hasTimeFor(0)) await this.offerAsFirstTier(latest, teacher);
      // A student that has met the budget gets one more stage, so that it does not stand at the budget's very edge.
      if (!latest || (hasMet && !goal.limits)) break;
      hasMet = latest.candidate.meetsBudget;
      const servesCascade = goal.limits
        ? this.passedOn < 1
        : this.passedOn < Math.min(PASSED_ON.most, PASSED_ON.left * before);
      const gained = latest.candidate.kept.share - keptBefore;
      const hasStalled = !goal.limits && gained * doublings < examiner.shortfallOf(latest.candidate);
      const mayDoAlone = this.mayDoAlone(latest, doublings) && (hasMet || !hasStalled);
      if (!mayDoAlone && !servesCascade && this.prospect === 'good') break;
      const share = mayDoAlone ? SHARES.alone : SHARES.besideLarger;
      if (leftOf(share) < seconds) break;
      seconds = leftOf(share) < 3.5 * seconds ? leftOf(share) : 2 * seconds;
    }
    this.text.emphasize(lessons.emphasis);
  }

  /** Answers come from the original in int8, where that holds. */
  private async withTeacher(use: (teacher: Executor) => Promise<void>): Promise<void> {
    const { workload, examiner } = this.setting;
    const quantization = this.larger.candidate.moves.at(0)?.quantization;
    if (!quantization) return use(present(examiner.original.executor));
    const model = workload.model.clone();
    quantizeDynamically(model, quantization);
    await whileServed(model, workload.sample, true, ({ executor }) => {
      release(model);
      return use(present(executor));
    });
  }

  /** `earlier` is an earlier run's best tiny student, which takes the place of new ones unless there is time for a better. */
  async run(earlier: Student | undefined): Promise<void> {
    await this.withTeacher(async (teacher) => {
      if (earlier) await this.offerAsFirstTier(earlier, teacher);
      const hadSeconds = earlier?.candidate.seconds ?? 0;
      const mayGain =
        !earlier ||
        (!earlier.candidate.meetsBudget &&
          this.mayDoAlone(earlier, 1) &&
          this.trials.hasTimeFor(2 * hadSeconds));
      if (mayGain) await this.runStages(teacher);
    });
    this.dismissAllBut(undefined);
  }
}
