// Finds the best teacher that the data and the time allow: from class means to a tuned encoder.
import { argmax, range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { release } from '../compress/distiller.js';
import type { Module } from '../nn/module.js';
import { cat, tensor } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { bestTemperature, type Trial } from './calibration.js';
import { classMeans, type Head, type Labelled, logitsOf, meansAmong, regression } from './heads.js';
import type { Material } from './material.js';
import type { Fold, Plan } from './plan.js';
import { CONTRASTIVE_TUNING, epochsOf, FINE_TUNING, type Method, tune } from './tuning.js';
import { frozenVectors, headLayerOf, setHead, vectorsBy } from './vectors.js';

/** From the strongest. They are tried for as long as they gain. */
const PENALTIES = [1, 0.1, 0.01, 0.001];
/** A class's name or description counts as so many examples. A telling one is worth more than a few rows. */
const DESCRIPTION_COUNTS = [1, 4, 16];
/** More unlabelled texts would not move the classes' means. */
const MOST_UNLABELLED = 5000;
/** A pass of training takes about this many times as long as the runtime does for the same rows. */
const TRAINING_COST = 12;
/** An encoder is tuned only if there is time for so many passes, or for so many rows of each class. */
const WORTH_TUNING = { epochs: 0.7, rowsPerClass: 200 };
/** Of a run of contrastive tuning. The rest goes into the new vectors that its head is fitted to. */
const CONTRAST_SHARE = 0.75;
/** After the first run, tuning is given up if the others would take this many times the seconds that are left. */
const MOST_OVERRUN = 1.2;

/** One way to make a teacher, and how it did on rows that it was not trained on. */
export interface Attempt {
  name: string;
  trial: Trial;
  loss: number;
}

/** The chosen one. Without `attempt`, there were no rows to try it on. */
export interface Teacher {
  name: string;
  model: Module;
  attempt?: Attempt;
}

/** What the search may use. */
export interface TeacherSetting {
  material: Material;
  plan: Plan;
  secondsLeft(): number;
  seed: number;
  signal?: AbortSignal;
  onAttempt(attempt: Attempt): void;
}

type Fitting = (labelled: Labelled) => Head;

/** Holds the frozen encoder's vectors. */
export class TeacherSearch {
  readonly notes: string[] = [];
  /** The best way to fit a head. */
  private fitting: Fitting = classMeans;
  private descriptionCount: number = DESCRIPTION_COUNTS[0];
  private readonly rowOf: Map<number, number>;

  private constructor(
    private readonly setting: TeacherSetting,
    positions: number[],
    private readonly vectors: Tensor,
    /** In int8, in the runtime. */
    readonly secondsPerRow: number,
  ) {
    this.rowOf = new Map(positions.map((position, row) => [position, row]));
  }

  static async open(setting: TeacherSetting): Promise<TeacherSearch> {
    const { material, plan } = setting;
    const labelled = range(material.examples.length).filter((at) => material.examples[at].classes);
    const step = Math.ceil(plan.unlabelled.length / MOST_UNLABELLED);
    const unlabelled = plan.folds.length === 0 ? plan.unlabelled.filter((_, at) => at % step === 0) : [];
    const positions = [...labelled, ...unlabelled];
    const { vectors, seconds } = await frozenVectors(material, positions);
    return new TeacherSearch(setting, positions, vectors, seconds / positions.length);
  }

  /** A row for each, with 1 for each class that holds. */
  targetsOf(positions: readonly number[]): Tensor {
    const { examples, names } = this.setting.material;
    const values = new Float32Array(positions.length * names.length);
    for (const [row, at] of positions.entries()) {
      for (const own of present(examples[at].classes)) values[row * names.length + own] = 1;
    }
    return tensor(values, { shape: [positions.length, names.length] });
  }

  private frozen(positions: readonly number[]): Tensor {
    const rows = positions.map((at) => present(this.rowOf.get(at)));
    return untracked(() => this.vectors.indexSelect(0, tensor(rows, { dtype: 'int64' })));
  }

  private labelled(positions: readonly number[], vectors: Tensor = this.frozen(positions)): Labelled {
    const { examples, hasLabelSets } = this.setting.material;
    const counts = tensor(positions.map((at) => [examples[at].isDescription ? this.descriptionCount : 1]));
    return { vectors, targets: this.targetsOf(positions), counts, hasLabelSets };
  }

  /** For the rows that each fold tries, in order, by a head on frozen vectors. */
  crossValidated(folds: Fold[], fitting: Fitting = this.fitting): Trial {
    const logits = untracked(() =>
      cat(folds.map(({ training, tried }) => logitsOf(fitting(this.labelled(training)), this.frozen(tried)))),
    );
    return this.trialOf(folds, logits);
  }

  private trialOf(folds: Fold[], logits: Tensor): Trial {
    return {
      logits,
      targets: this.targetsOf(folds.flatMap(({ tried }) => tried)),
      hasLabelSets: this.setting.material.hasLabelSets,
    };
  }

  private withHead(head: Head): Module {
    const model = this.setting.material.model.clone();
    setHead(model, head);
    return model;
  }

  private fromDescriptions(): Teacher {
    const { plan, material } = this.setting;
    const known = this.labelled(plan.training);
    const unlabelled = plan.unlabelled.filter((at) => this.rowOf.has(at));
    if (material.hasLabelSets) {
      return { name: 'a head on frozen vectors', model: this.withHead(regression(known, PENALTIES[2])) };
    }
    if (unlabelled.length === 0) return { name: 'class means', model: this.withHead(classMeans(known)) };
    return {
      name: 'class means, moved towards the nearest texts',
      model: this.withHead(meansAmong(known, this.frozen(unlabelled))),
    };
  }

  private chooseDescriptionCount(): void {
    const { plan, material } = this.setting;
    if (material.hasLabelSets || !material.examples.some(({ isDescription }) => isDescription)) return;
    const losses = DESCRIPTION_COUNTS.map((count) => {
      this.descriptionCount = count;
      return bestTemperature(this.crossValidated(plan.folds, classMeans)).loss;
    });
    this.descriptionCount = DESCRIPTION_COUNTS[argmax(losses.map((loss) => -loss))];
  }

  private bestOnFrozenVectors(): Attempt {
    const { plan, material } = this.setting;
    const attemptWith = (name: string, fitting: Fitting): Attempt & { fitting: Fitting } => {
      const trial = this.crossValidated(plan.folds, fitting);
      return { name, trial, loss: bestTemperature(trial).loss, fitting };
    };
    const attempts = material.hasLabelSets ? [] : [attemptWith('class means', classMeans)];
    let head: (typeof attempts)[number] | undefined;
    for (const penalty of PENALTIES) {
      const own = attemptWith('a head on frozen vectors', (labelled) => regression(labelled, penalty));
      if (head && own.loss >= head.loss) break;
      head = own;
    }
    attempts.push(present(head));
    for (const attempt of attempts) this.setting.onAttempt(attempt);
    const best = attempts.reduce((a, b) => (b.loss < a.loss ? b : a));
    this.fitting = best.fitting;
    return best;
  }

  /** A new model. Contrastive tuning moves the vectors alone, so a head is fitted to them afterwards. */
  private async tuned(
    method: Method,
    positions: number[],
    steps: number,
    seconds: number,
  ): Promise<{ model: Module; steps: number }> {
    const { material, seed, signal } = this.setting;
    const model = this.withHead(this.fitting(this.labelled(positions)));
    const targetsOf = (batch: readonly number[]): Tensor => this.targetsOf(batch);
    const share = method === CONTRASTIVE_TUNING ? CONTRAST_SHARE : 1;
    const course = { material, method, positions, targetsOf, steps, seconds: share * seconds, seed, signal };
    const taken = await tune(model, course);
    if (method === CONTRASTIVE_TUNING) {
      setHead(model, this.fitting(this.labelled(positions, await vectorsBy(model, material, positions))));
    }
    return { model, steps: taken };
  }

  /** Nothing if there is no time, or if it does no better than `rival`. */
  private async tunedTeacher(rival: Attempt): Promise<Teacher | undefined> {
    const { material, plan, signal } = this.setting;
    const { folds, training } = plan;
    const isHeldOut = plan.final !== undefined;
    const method = isHeldOut || material.hasLabelSets ? FINE_TUNING : CONTRASTIVE_TUNING;
    const runs = folds.length + Number(!isHeldOut);
    const fewestRows = Math.min(
      WORTH_TUNING.epochs * training.length,
      WORTH_TUNING.rowsPerClass * material.names.length,
    );
    const noTime = `there was no time for ${method.name}. More --time may give a better model`;
    const secondsAtFirst = this.setting.secondsLeft();
    if (secondsAtFirst / runs < TRAINING_COST * this.secondsPerRow * fewestRows) {
      this.notes.push(noTime);
      return undefined;
    }
    let steps = method.mostSteps(training.length, material);
    let model: Module | undefined;
    const logits: Tensor[] = [];
    for (const [at, fold] of folds.entries()) {
      if (model) release(model);
      // Every run gets the steps that the first had time for.
      const seconds = this.setting.secondsLeft() / (runs - at);
      const run = await this.tuned(method, fold.training, steps, at === 0 ? seconds : 2 * seconds);
      steps = at === 0 ? run.steps : steps;
      ({ model } = run);
      if (signal?.aborted) return undefined;
      const { weight, bias } = headLayerOf(model);
      const vectors = await vectorsBy(model, material, fold.tried);
      logits.push(untracked(() => logitsOf({ weight, bias: present(bias) }, vectors)));
      const left = this.setting.secondsLeft();
      if (at === 0 && !isHeldOut && (runs - 1) * (secondsAtFirst - left) > MOST_OVERRUN * left) {
        release(model);
        this.notes.push(noTime);
        return undefined;
      }
    }
    const name = `${method.name} for ${epochsOf(steps, training.length).toFixed(1)} passes`;
    const trial = this.trialOf(folds, cat(logits));
    const attempt = { name, trial, loss: bestTemperature(trial).loss };
    this.setting.onAttempt(attempt);
    if (attempt.loss >= rival.loss) return undefined;
    if (!isHeldOut) ({ model } = await this.tuned(method, training, steps, Infinity));
    return { name, model: present(model), attempt };
  }

  /** The one with which the labels of rows that it was not trained on are likeliest. */
  async run(): Promise<Teacher> {
    const { plan } = this.setting;
    if (plan.folds.length === 0) return this.fromDescriptions();
    this.chooseDescriptionCount();
    const attempt = this.bestOnFrozenVectors();
    const tuned = this.setting.signal?.aborted ? undefined : await this.tunedTeacher(attempt);
    return (
      tuned ?? {
        name: attempt.name,
        model: this.withHead(this.fitting(this.labelled(plan.training))),
        attempt,
      }
    );
  }
}
