import { InputError, warn } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { Tokenizer } from '../data/tokenizer.js';
import { Checkpoint } from '../formats/checkpoint.js';
import { changeTokenizerSettings } from '../formats/tokenizer-files.js';
import { locateModel } from '../hub/locate.js';
import { hasFreshHead, hasHeadFor, loadTextModel } from '../models/encoders/load.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { describeEncoders, maxTokensOf, modelKindOf } from '../models/registry.js';
import {
  DistillationModifier,
  EpochRangeModifier,
  LearningRateFunctionModifier,
} from '../modifiers/built-in.js';
import { labelConfig, labelsOf } from '../nn/class-names.js';
import { type Config, heritageOf, numberIn } from '../nn/heritage.js';
import { AdamW } from '../optim/adam.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import type { FeatureStore } from '../tasks/feature-store.js';
import { TASKS, type TextTask } from '../tasks/registry.js';
import { joinedOutputs, type Metrics, type Problem, type TaskOptions } from '../tasks/task.js';
import type { Device } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { runLoggers } from './loggers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { OutputFolder } from './output-folder.js';
import { recordedSplit, splitMetadata } from './run-record.js';
import {
  type DataSources,
  findSplits,
  openSplit,
  type Splits,
  textDataset,
  type Tokenized,
} from './text-data.js';
import { type Examples, loadExamples, type RowChoice } from './text-examples.js';
import { Trainer } from './trainer.js';

/** The flags of a text task's command. */
export interface TextJob
  extends
    DataSources,
    Omit<TaskOptions, 'modelLabels' | 'teacherLabels' | 'trains' | 'resumes' | 'maxSeqLength'> {
  /** Replaces the model's last layer, whatever its classes. */
  newHead?: boolean;
  validationSplitPercentage: number;
  task: TextTask;
  modelNameOrPath: string;
  recipe?: string;
  recipeArgs?: string;
  distillTeacher?: string;
  useTeacherTokenizer?: boolean;
  doTrain?: boolean;
  doEval?: boolean;
  maxSeqLength?: number;
  maxTrainSamples?: number;
  maxEvalSamples?: number;
  learningRate: number;
  weightDecay: number;
  numTrainEpochs?: number;
  device: Device;
  resume?: boolean | string;
  trainer: Omit<TrainerOptions<TextModel>, 'model'> & { seed: number };
}

/** A trained or evaluated model, with its metrics. */
export interface TextResult extends Partial<TrainResult> {
  model: TextModel;
  metrics?: Metrics;
}

function openTextCheckpoint(source: string): Checkpoint {
  const checkpoint = new Checkpoint(locateModel(source));
  if (modelKindOf(checkpoint.config) === 'encoder') return checkpoint;
  throw new InputError(
    `${source} must be a ${describeEncoders()}, but its config.json has the model_type ${JSON.stringify(checkpoint.config.model_type)}.`,
  );
}

function loadTeacher({ distillTeacher: source, task, device }: TextJob): TextModel | undefined {
  if (source === undefined || source === 'self' || source === 'disable') return undefined;
  const teacher = loadTextModel(openTextCheckpoint(source), task, {});
  if (hasFreshHead(teacher)) {
    throw new InputError(
      `The teacher ${source} was not trained for ${task}. Fine-tune it on this data first.`,
    );
  }
  return teacher.to(device).eval();
}

const tokenizerOf = (model: TextModel, source: string = ''): Tokenizer =>
  Tokenizer.fromHeritage(heritageOf(model), source);

/** The teacher's view of the training data, if that differs from the student's. */
async function teacherView(
  job: TextJob,
  teacher: TextModel,
  problem: Problem,
  student: Examples,
): Promise<Tokenized | undefined> {
  if (!job.useTeacherTokenizer && !('tokenizer.json' in heritageOf(teacher).files)) return undefined;
  const tokenizer = tokenizerOf(teacher, job.distillTeacher);
  const { features } = await problem.encode(
    student.table.head(job.useTeacherTokenizer ? undefined : 64),
    tokenizer,
  );
  const idsAt = (store: FeatureStore, index: number): number[] =>
    index < store.length ? store.at(index).tokens.map(({ id }) => id) : [];
  const agree = (same: (a: number[], b: number[]) => boolean): boolean =>
    range(features.length).every((index) => same(idsAt(features, index), idsAt(student.features, index)));
  if (agree((a, b) => String(a) === String(b))) return undefined;
  if (!job.useTeacherTokenizer) {
    throw new InputError('The teacher has another tokenizer than the student. Add --use_teacher_tokenizer.');
  }
  if (TASKS[job.task].head.readsFirstToken || (!problem.augment && agree((a, b) => a.length === b.length))) {
    return { features, tokenizer };
  }
  throw new InputError(
    `${job.task} compares outputs token by token, but the teacher splits the text differently. Use a teacher with the student's tokenizer.`,
  );
}

/** The recipe, with Hugging Face's defaults for what it leaves open: 3 epochs, and linear decay. */
function managerFor({
  recipe,
  recipeArgs,
  numTrainEpochs,
  learningRate,
  distillTeacher,
}: TextJob): ScheduledModifierManager {
  const load = (addModifiers: ScheduledModifierManager['modifiers']): ScheduledModifierManager =>
    ScheduledModifierManager.fromYaml(recipe ?? 'modifiers: []', {
      recipeVariables: recipeArgs,
      addModifiers,
    });
  const { modifiers, maxEpochs } = load([]);
  if (
    distillTeacher !== undefined &&
    distillTeacher !== 'disable' &&
    !modifiers.some((modifier) => modifier instanceof DistillationModifier)
  ) {
    warn('the recipe has no DistillationModifier, so the teacher is not used.');
  }
  if (maxEpochs > 0 && numTrainEpochs !== undefined) {
    warn(
      `the recipe runs for ${maxEpochs} epochs, whatever --num_train_epochs says. Change that with --recipe_args.`,
    );
  }
  const endEpoch = maxEpochs || (numTrainEpochs ?? 3);
  const setsRate = modifiers.some(({ type }) => type.includes('LearningRate'));
  const decay = new LearningRateFunctionModifier({
    lrFunc: 'linear',
    initLr: learningRate,
    finalLr: 0,
    endEpoch,
  });
  if (!setsRate) return load([decay]);
  return load(maxEpochs > 0 ? [] : [new EpochRangeModifier({ endEpoch })]);
}

function optimizerFor(model: TextModel, { learningRate: lr, weightDecay }: TextJob): AdamW {
  const matrices = model.parameters().filter(({ ndim }) => ndim > 1);
  const others = model.parameters().filter(({ ndim }) => ndim <= 1);
  return new AdamW([{ params: matrices }, { params: others, weightDecay: 0 }], { lr, weightDecay });
}

function maxLengthFor(job: TextJob, config: Config, teacher: TextModel | undefined, trains: boolean): number {
  const limits = [config, teacher?.config ?? config].map(maxTokensOf);
  const wanted = job.maxSeqLength ?? (trains ? undefined : numberIn(config, 'max_seq_length'));
  const maxLength = Math.min(wanted || TASKS[job.task].defaultMaxLength, ...limits);
  if (wanted && wanted > maxLength) {
    warn(`the model takes at most ${maxLength} tokens, so that is the maximum length.`);
  }
  return maxLength;
}

/** Which data a job reads, and whether it makes a split. */
async function chooseRows(
  job: TextJob,
  splits: Splits,
  trains: boolean,
  resumed: string | undefined,
): Promise<RowChoice> {
  const { doEval, validationSplitPercentage: percentage, maxTrainSamples, maxEvalSamples } = job;
  const wantsSplit = trains && !splits.validation && doEval !== false && percentage > 0;
  const fresh = wantsSplit ? { percentage, seed: job.trainer.seed } : null;
  const split = resumed ? recordedSplit(resumed) : fresh;
  const readsValidation = !split && (!trains || (doEval ?? splits.validation !== undefined));
  return {
    train: trains ? await openSplit(splits, 'train') : undefined,
    validation: readsValidation ? await openSplit(splits, 'validation') : undefined,
    split: split ?? undefined,
    keepsEmptyTexts: split === undefined,
    maxTrainSamples,
    maxEvalSamples,
  };
}

/** Trains or evaluates an encoder on one of the four text tasks. */
export async function runTextJob(job: TextJob): Promise<TextResult> {
  const { task, trainer: passed } = job;
  const splits = await findSplits(job);
  const trains = job.doTrain ?? (job.doEval !== true && splits.train !== undefined);
  const resumed =
    job.resume === true ? new OutputFolder(passed.outputDir ?? '').latestCheckpoint : job.resume || undefined;
  const recipe = trains && (job.recipe !== undefined || !resumed) ? managerFor(job) : undefined;
  const rows = await chooseRows(job, splits, trains, trains ? resumed : undefined);

  const checkpoint = openTextCheckpoint(resumed ?? job.modelNameOrPath);
  const teacher = trains ? loadTeacher(job) : undefined;
  const maxSeqLength = maxLengthFor(job, checkpoint.config, teacher, trains);
  const newHead = job.newHead === true && !resumed;
  const modelLabels = hasHeadFor(checkpoint, task) && !newHead ? labelsOf(checkpoint.config) : undefined;
  const teachesItself = trains && job.distillTeacher === 'self';
  const reference =
    rows.train?.firstFiles(job.maxTrainSamples) ?? present(rows.validation).head(job.maxEvalSamples);
  const problem = await TASKS[task].define(reference, {
    ...job,
    maxSeqLength,
    modelLabels,
    modelProblemType: checkpoint.config.problem_type,
    teacherLabels: teachesItself ? modelLabels : teacher?.labels,
    trains,
    resumes: resumed !== undefined,
  });
  const teacherNames = problem.classes?.teacherNames;
  if (teacher && teacherNames) {
    heritageOf(teacher).config = { ...teacher.config, ...labelConfig(teacherNames) };
  }

  manualSeed(passed.seed);
  const model = loadTextModel(
    checkpoint,
    task,
    { ...problem.config, max_seq_length: maxSeqLength },
    { newHead },
  ).to(job.device);
  if (teachesItself && hasFreshHead(model)) {
    warn("the teacher, 'self', has the same untrained head, so it has nothing to teach.");
  }
  const tokenizer = tokenizerOf(model, job.modelNameOrPath);
  if (problem.addsLeadingSpace && tokenizer.marksSpaces) {
    changeTokenizerSettings(heritageOf(model), { add_prefix_space: true });
  }
  const { train, validation } = await loadExamples(problem, tokenizer, rows);
  const trainer = new Trainer<TextModel>({
    ...passed,
    model,
    recipe,
    teacher: teacher ?? (job.distillTeacher as 'self' | 'disable' | undefined),
    optimizer: optimizerFor(model, job),
    trainDataset:
      train && textDataset(problem, train, teacher && (await teacherView(job, teacher, problem, train))),
    evalDataset: validation && textDataset(problem, validation),
    metadata: rows.keepsEmptyTexts ? undefined : splitMetadata(rows.split),
    loss: (outputs, { labels }) => model.loss(outputs, present(labels)),
    predict: (outputs) => joinedOutputs(TASKS[task].head, outputs),
    computeMetrics: validation?.computeMetrics,
    loggers: trains && passed.outputDir ? runLoggers(passed.outputDir) : [],
  });
  const result = trains ? await trainer.train({ resume: job.resume }) : { metrics: await trainer.evaluate() };
  if (result.metrics) Object.assign(result.metrics, problem.metricsFromLoss?.(result.metrics.loss));
  return { ...result, model };
}
