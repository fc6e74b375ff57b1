import { InputError, warn } from '../common/errors.js';
import { present } from '../common/objects.js';
import type { Table } from '../data/tables/table.js';
import { changeTokenizerSettings } from '../formats/tokenizer-files.js';
import {
  configFor,
  freshLastLayerOf,
  hasFreshHead,
  hasHeadFor,
  loadTextModel,
} from '../models/encoders/load.js';
import type { TextModel } from '../models/encoders/text-model.js';
import { maxTokensOf } from '../models/registry.js';
import {
  DistillationModifier,
  EpochRangeModifier,
  LearningRateFunctionModifier,
} from '../modifiers/built-in.js';
import { labelConfig } from '../nn/class-names.js';
import { provenanceOf } from '../nn/provenance.js';
import { AdamW } from '../optim/adam.js';
import { type Config, labelsOf, numberIn } from '../runtime/format/config.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { TASKS } from '../tasks/registry.js';
import { joinedOutputs, type Metrics, type Problem } from '../tasks/task.js';
import { manualSeed } from '../tensor/random.js';
import { runLoggers } from './loggers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { OutputFolder } from './output-folder.js';
import { recordedSplit, splitMetadata } from './run-record.js';
import { findSplits, openSplit, type Splits, textDataset } from './text-data.js';
import { loadExamples, type RowChoice } from './text-examples.js';
import type { TextJob } from './text-job-options.js';
import {
  loadTeacher,
  metricsBesideTeacher,
  openTextCheckpoint,
  teacherView,
  tokenizerOf,
} from './text-teacher.js';
import { Trainer } from './trainer.js';
import { labelSharesOf, lossOfShares, startFromShares } from './label-shares.js';
import { UndertrainingWatch } from './undertraining.js';

/** A trained or evaluated model, with its metrics. */
export interface TextResult extends Partial<TrainResult> {
  model: TextModel;
  metrics?: Metrics;
}

const isDistillation = (modifier: unknown): boolean => modifier instanceof DistillationModifier;

/** The recipe, with a DistillationModifier if it has none. */
function distilling(recipe: ScheduledModifierManager, hardness: number): ScheduledModifierManager {
  if (recipe.modifiers.some(isDistillation)) return recipe;
  return ScheduledModifierManager.fromYaml(recipe.toYaml(), {
    addModifiers: [new DistillationModifier({ hardness })],
  });
}

/** Whether a recipe changes the model's structure or weights by other means than gradients. */
function compresses({ modifiers }: ScheduledModifierManager): boolean {
  return modifiers.some(({ type }) => /Pruning|Quantization|Thinning|GPTQ|Wanda|SparseGPT/.test(type));
}

/**
 * An embedder or a reranker that is compressed, or has only plain text, learns from the model that it starts as,
 * unless the job names another teacher or none.
 */
function teacherSourceOf(
  job: TextJob,
  problem: Problem,
  trains: boolean,
  recipe: ScheduledModifierManager | undefined,
): string | undefined {
  const { distillTeacher: given, modelNameOrPath } = job;
  if (given === 'disable' && trains && problem.needsTeacher) {
    throw new InputError(
      'Plain text teaches nothing without a teacher. Name one with --distill-teacher, or give pairs.',
    );
  }
  const isImplied = trains && (problem.needsTeacher === true || (recipe !== undefined && compresses(recipe)));
  if (given === 'self' || (given === undefined && isImplied)) return modelNameOrPath;
  return given === 'disable' ? undefined : given;
}

/** The recipe, with Hugging Face's defaults for what it leaves open: 3 epochs, and linear decay. */
function managerFor({
  recipe,
  recipeArgs,
  numTrainEpochs,
  learningRate,
  distillTeacher,
  task,
}: TextJob): ScheduledModifierManager {
  const load = (addModifiers: ScheduledModifierManager['modifiers']): ScheduledModifierManager =>
    ScheduledModifierManager.fromYaml(recipe ?? 'modifiers: []', {
      recipeVariables: recipeArgs,
      addModifiers,
    });
  const { modifiers, maxEpochs } = load([]);
  const hasTeacher = distillTeacher !== undefined && distillTeacher !== 'disable';
  if (hasTeacher && !TASKS[task].head.imitationLoss && !modifiers.some(isDistillation)) {
    warn('the recipe has no DistillationModifier, so the teacher is not used.');
  }
  if (maxEpochs > 0 && numTrainEpochs !== undefined) {
    warn(
      `the recipe runs for ${maxEpochs} epochs, whatever --num-train-epochs says. Change that with --recipe-args.`,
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

/** Refuses a column that was named by a flag, and that the task would pass over. */
function checkColumnsUsed(job: TextJob, table: Table, { columns }: Problem): void {
  const { labelColumnName, textColumnName, inputColumnNames = [] } = job;
  const named = [
    ['--label-column-name', labelColumnName],
    ['--text-column-name', textColumnName],
    ...inputColumnNames.map((name) => ['--input-column-names', name]),
  ];
  for (const [flag, name] of named) {
    if (name === undefined || columns.includes(`'${table.column([name], flag)}'`)) continue;
    const forClasses = name === labelColumnName ? ' To teach it classes, use `sparsetorch learn`.' : '';
    throw new InputError(
      `${job.task} would not use the column '${name}': it reads ${columns}. Leave ${flag} out.${forClasses}`,
    );
  }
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

/** Trains or evaluates an encoder on one of the text tasks. */
export async function runTextJob(job: TextJob): Promise<TextResult> {
  const { task, trainer: passed } = job;
  const splits = await findSplits(job);
  const trains = job.doTrain ?? (job.doEval !== true && splits.train !== undefined);
  const resumed =
    job.resume === true ? new OutputFolder(passed.outputDir ?? '').latestCheckpoint : job.resume || undefined;
  let recipe = trains && (job.recipe !== undefined || !resumed) ? managerFor(job) : undefined;
  const rows = await chooseRows(job, splits, trains, trains ? resumed : undefined);

  const checkpoint = openTextCheckpoint(resumed ?? job.modelNameOrPath, task);
  const { distillTeacher: named = 'disable' } = job;
  const imitates = TASKS[task].head.imitationLoss !== undefined;
  let teacher =
    (trains || imitates) && !['self', 'disable'].includes(named) ? loadTeacher(named, job) : undefined;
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
    modelConfig: imitates ? configFor(checkpoint, task) : undefined,
  });
  checkColumnsUsed(job, reference, problem);
  if (imitates) {
    const source = teacherSourceOf(
      job,
      problem,
      trains,
      recipe ??
        (resumed ? ScheduledModifierManager.fromYaml(checkpoint.recipe ?? 'modifiers: []') : undefined),
    );
    teacher ??= source === undefined ? undefined : loadTeacher(source, job);
    if (teacher && recipe) recipe = distilling(recipe, problem.needsTeacher ? 1 : 0.5);
  }
  const teacherNames = problem.classes?.teacherNames;
  if (teacher && teacherNames) {
    provenanceOf(teacher).config = { ...teacher.config, ...labelConfig(teacherNames) };
  }

  manualSeed(passed.seed);
  const model = loadTextModel(
    checkpoint,
    task,
    { max_seq_length: maxSeqLength, ...problem.config },
    { newHead },
  ).to(job.device);
  if (teachesItself && hasFreshHead(model)) {
    warn("the teacher, 'self', has the same untrained head, so it has nothing to teach.");
  }
  const tokenizer = tokenizerOf(model, job.modelNameOrPath);
  if (problem.addsLeadingSpace && tokenizer.marksSpaces) {
    changeTokenizerSettings(provenanceOf(model), { add_prefix_space: true });
  }
  const { train, validation } = await loadExamples(problem, tokenizer, rows);
  const hasLabelSets = problem.config.problem_type === 'multi_label_classification';
  const shares =
    hasLabelSets && train ? labelSharesOf(present(train.classCounts), train.features.length) : undefined;
  const freshLayer = freshLastLayerOf(model);
  if (shares && freshLayer) startFromShares(freshLayer, shares);
  const judging: Pick<TrainerOptions<TextModel>, 'loss' | 'predict'> = {
    loss: (outputs, { labels }) =>
      problem.loss?.(outputs, present(labels)) ?? model.loss(outputs, present(labels)),
    predict: (outputs, { labels }) =>
      problem.predictionsOf?.(outputs, present(labels)) ?? joinedOutputs(TASKS[task].head, outputs),
  };
  // A recipe or a teacher changes what the loss means.
  const isPlain = job.recipe === undefined && job.distillTeacher === undefined && !resumed;
  const choosesOneClass = problem.config.problem_type === 'single_label_classification';
  const guessing = choosesOneClass ? Math.log(model.labels.length) : shares && lossOfShares(shares);
  const watch = isPlain && guessing ? new UndertrainingWatch(guessing) : undefined;
  const trainer = new Trainer<TextModel>({
    callbacks: watch,
    ...passed,
    ...judging,
    model,
    recipe,
    teacher: teacher ?? (job.distillTeacher as 'self' | 'disable' | undefined),
    optimizer: optimizerFor(model, job),
    trainDataset:
      train && textDataset(problem, train, teacher && (await teacherView(job, teacher, problem, train))),
    evalDataset: validation && textDataset(problem, validation),
    metadata: rows.keepsEmptyTexts ? undefined : splitMetadata(rows.split),
    computeMetrics:
      teacher && validation && problem.closeness
        ? await metricsBesideTeacher(job, teacher, problem, validation, judging)
        : validation?.computeMetrics,
    loggers: trains && passed.outputDir ? runLoggers(passed.outputDir) : [],
  });
  const result = trains ? await trainer.train({ resume: job.resume }) : { metrics: await trainer.evaluate() };
  if ('finished' in result && result.finished) {
    watch?.warnIfUndertrained('Give it more --num-train-epochs or a higher --learning-rate');
  }
  if (result.metrics) Object.assign(result.metrics, problem.metricsFromLoss?.(result.metrics.loss));
  return { ...result, model };
}
