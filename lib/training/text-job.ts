import { InputError, warn } from '../common/errors.js';
import { present } from '../common/objects.js';
import type { Table } from '../data/table.js';
import { Tokenizer } from '../data/tokenizer.js';
import { Checkpoint } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { hasFreshHead, loadTextModel } from '../models/encoders/load.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { describeEncoders, maxTokensOf, modelKindOf } from '../models/registry.js';
import {
  DistillationModifier,
  EpochRangeModifier,
  LearningRateFunctionModifier,
} from '../modifiers/built-in.js';
import { heritageOf, numberIn } from '../nn/heritage.js';
import { AdamW } from '../optim/adam.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { labelsOf } from '../tasks/labels.js';
import { TASKS, type TextTask } from '../tasks/registry.js';
import { joinedOutputs, type Metrics, type Problem, type TaskOptions } from '../tasks/task.js';
import type { Device } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { runLoggers } from './loggers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { OutputFolder } from './output-folder.js';
import { type DataSources, hasSplit, readSplit, textDataset, type Tokenized } from './text-data.js';
import { Trainer } from './trainer.js';

/** The flags of a text task's command. */
export interface TextJob extends DataSources, Omit<TaskOptions, 'knownLabels' | 'trains' | 'maxSeqLength'> {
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
  Tokenizer.fromFiles(heritageOf(model).files, source);

/** The teacher's view of the training data, if that differs from the student's. */
async function teacherView(
  job: TextJob,
  teacher: TextModel,
  problem: Problem,
  table: Table,
  student: Tokenized,
): Promise<Tokenized | undefined> {
  if (!job.useTeacherTokenizer && !('tokenizer.json' in heritageOf(teacher).files)) return undefined;
  const tokenizer = tokenizerOf(teacher, job.distillTeacher);
  const { features } = await problem.encode(job.useTeacherTokenizer ? table : table.head(64), tokenizer);
  const agree = (same: (a: number[], b: number[]) => boolean): boolean =>
    features.every(({ tokens }, index) =>
      same(
        tokens.map(({ id }) => id),
        student.features[index]?.tokens.map(({ id }) => id) ?? [],
      ),
    );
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

/** Trains or evaluates an encoder on one of the four text tasks. */
export async function runTextJob(job: TextJob): Promise<TextResult> {
  const { task, trainer: passed } = job;
  const isImplied = job.doTrain === undefined && job.doEval === undefined;
  const trains = job.doTrain ?? (isImplied && hasSplit(job, 'train'));
  const evaluates = job.doEval ?? (!trains || hasSplit(job, 'validation'));
  const resumed =
    job.resume === true ? new OutputFolder(passed.outputDir ?? '').latestCheckpoint : job.resume || undefined;
  const recipe = trains && (job.recipe !== undefined || !resumed) ? managerFor(job) : undefined;
  const train = trains ? await readSplit(job, 'train') : undefined;
  const validation =
    evaluates || !train ? (await readSplit(job, 'validation')).head(job.maxEvalSamples) : undefined;

  const checkpoint = openTextCheckpoint(resumed ?? job.modelNameOrPath);
  const teacher = trains ? loadTeacher(job) : undefined;
  const limits = [checkpoint.config, teacher?.config ?? checkpoint.config].map(maxTokensOf);
  const wanted = job.maxSeqLength ?? (!trains && numberIn(checkpoint.config, 'max_seq_length')) ?? 0;
  const maxSeqLength = Math.min(wanted || TASKS[task].defaultMaxLength, ...limits);
  if (wanted && wanted > maxSeqLength) {
    warn(`the model takes at most ${maxSeqLength} tokens, so that is the maximum length.`);
  }
  const knownLabels = [...(teacher ? [teacher.labels] : []), labelsOf(checkpoint.config)];
  const problem = TASKS[task].define(present(train ?? validation), {
    ...job,
    maxSeqLength,
    knownLabels,
    trains,
  });

  manualSeed(passed.seed);
  const model = loadTextModel(checkpoint, task, { ...problem.config, max_seq_length: maxSeqLength }).to(
    job.device,
  );
  const tokenizer = tokenizerOf(model, job.modelNameOrPath);
  const trainTable = train?.head(job.maxTrainSamples);
  const student = trainTable && { tokenizer, ...(await problem.encode(trainTable, tokenizer)) };
  const held = validation && { tokenizer, ...(await problem.encode(validation, tokenizer)) };
  const trainer = new Trainer<TextModel>({
    ...passed,
    model,
    recipe,
    teacher: teacher ?? (job.distillTeacher as 'self' | 'disable' | undefined),
    optimizer: optimizerFor(model, job),
    trainDataset:
      student &&
      textDataset(
        problem,
        student,
        teacher && (await teacherView(job, teacher, problem, trainTable, student)),
      ),
    evalDataset: held && textDataset(problem, held),
    loss: (outputs, { labels }) => model.loss(outputs, present(labels)),
    predict: (outputs) => joinedOutputs(TASKS[task].head, outputs),
    computeMetrics: held?.computeMetrics,
    loggers: trains && passed.outputDir ? runLoggers(passed.outputDir) : [],
  });
  const result = trains ? await trainer.train({ resume: job.resume }) : { metrics: await trainer.evaluate() };
  if (result.metrics) Object.assign(result.metrics, problem.metricsFromLoss?.(result.metrics.loss));
  return { ...result, model };
}
