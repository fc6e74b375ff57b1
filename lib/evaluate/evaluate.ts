// Scores any model on any data, alone or beside another.
import { InputError } from '../common/errors.js';
import { present } from '../common/objects.js';
import type { ClassFigures } from '../evaluation/classes.js';
import { Evaluator } from '../evaluation/evaluator.js';
import { machineWith } from '../evaluation/figures.js';
import { bulkSizeFor, latenciesOf, throughputsOf } from '../evaluation/speed.js';
import { moreExamplesFor, verdictOn } from '../evaluation/verdict.js';
import { fetchModel } from '../hub/locate.js';
import { openAnyModel } from '../inference/open.js';
import { isRuntimeModel } from '../inference/runtime-locations.js';
import { isDecoderAt } from '../models/decoders/load.js';
import { hasModuleList } from '../models/encoders/sentence-folder.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import type { TaskRunner } from '../runtime/runner.js';
import { arrayModelsAt, arrayTrial } from './array-trial.js';
import { imageTrial } from './image-trial.js';
import { languageTrial } from './language-trial.js';
import { bytesAt } from './model-size.js';
import { type EvaluateOptions, type EvaluateSettings, evaluateSettingsOf } from './options.js';
import { describeForm, packedRunner } from './packed-runner.js';
import type { ClassRecall, EvaluateReport, ModelScore } from './report.js';
import { textTrial } from './text-trial.js';
import type { Trial } from './trial.js';

const MOST_CHANGES = 200;
const TIMING_SECONDS = 1.5;

const generates = (location: string, task: string | undefined): boolean =>
  task === 'text-generation' ||
  (task === undefined && !isRuntimeModel(location) && isDecoderAt(location) && !hasModuleList(location));

/** Opens the models for as long as `use` takes. A model that does not say its task takes that of the one before it. */
async function withTrial<Result>(
  names: string[],
  locations: string[],
  settings: EvaluateSettings,
  use: (trial: Trial) => Promise<Result>,
): Promise<Result> {
  const refusePacking = (): void => {
    if (settings.isPacked) throw new InputError('--precision and --truncate-dim are for embedders of text.');
  };
  if (generates(locations[0], settings.task)) {
    refusePacking();
    return use(await languageTrial(locations, settings));
  }
  const arrayModels = await arrayModelsAt(locations, settings);
  if (arrayModels) {
    try {
      refusePacking();
      return await use(await arrayTrial(arrayModels, settings));
    } finally {
      for (const { executor } of arrayModels) await executor?.close();
    }
  }
  if (settings.metricName) {
    throw new InputError('--metric is for a file of numbers, or for an embedder of images. Leave it out.');
  }
  const models: (ImagePipeline | TaskRunner)[] = [];
  try {
    for (const name of names.toReversed()) {
      models.unshift(await openAnyModel(name, { task: settings.task ?? models.at(0)?.task }));
    }
    if (models[0] instanceof ImagePipeline) {
      refusePacking();
      return await use(await imageTrial(models as ImagePipeline[], settings));
    }
    const [first, last] = models as TaskRunner[];
    if (!settings.isPacked) return await use(await textTrial(models as TaskRunner[], settings));
    const trial = await textTrial([first, packedRunner(last, settings)], settings);
    trial.notes.push(
      `the model's vectors are stored as ${describeForm(settings)}, and the other's are whole`,
    );
    return await use(trial);
  } finally {
    for (const model of models) await model.close();
  }
}

function classRecalls(classes: ClassFigures[], isCompared: boolean): ClassRecall[] {
  if (isCompared) {
    return classes.map(({ name, examples, original, result, state }) => ({
      name,
      examples,
      found: result,
      foundByOther: original,
      state,
    }));
  }
  const recallOf = ({ examples, result }: ClassFigures): number => (examples === 0 ? 2 : result / examples);
  return classes
    .toSorted((a, b) => recallOf(a) - recallOf(b))
    .map(({ name, examples, result }) => ({ name, examples, found: result }));
}

function comparison(
  evaluator: Evaluator,
  answers: unknown,
  { keep, keepClass, isPacked }: EvaluateSettings,
  examples: number,
): Partial<EvaluateReport> {
  const kept = evaluator.keptBy(answers);
  const classes = evaluator.classesOf(answers, keepClass);
  const changes = evaluator.changesIn(answers);
  return {
    kept,
    keptOnOldIndex: isPacked ? undefined : evaluator.keptOnOldIndexBy(answers),
    keepClass: classes && keepClass,
    changed: changes.length,
    changes: changes.slice(0, MOST_CHANGES),
    ...(keep !== undefined && {
      keep,
      verdict: verdictOn(kept, keep, classes),
      moreExamples: evaluator.isEstimate ? undefined : moreExamplesFor(kept, keep, examples),
    }),
  };
}

async function score(
  trial: Trial,
  names: string[],
  locations: string[],
  settings: EvaluateSettings,
): Promise<EvaluateReport> {
  const { task, use, metric, set, models, notes } = trial;
  const { data, signal, keepClass } = settings;
  const isCompared = models.length > 1;
  if (!trial.hasLabels && !isCompared) {
    const missing = use === 'search' ? 'queries with judgements' : 'labels';
    throw new InputError(
      [
        `${data} has no ${missing} to score the model by. Add them, or compare it with another model by --against`,
        ...notes,
      ].join('. ') + '.',
    );
  }
  const answers: unknown[] = [];
  for (const model of models) answers.push(await set.answerAll(model, signal));
  const evaluator = new Evaluator(set.graderOf(answers[0]), answers[0]);
  const bulkSize = await bulkSizeFor(set, models[0], TIMING_SECONDS);
  const throughputs = await throughputsOf(set, models, { bulkSize, seconds: TIMING_SECONDS, signal });
  const latencies = await latenciesOf(set, models, TIMING_SECONDS);
  const sizes = await Promise.all(locations.map(bytesAt));
  signal?.throwIfAborted();
  const scores = answers.map((own, at): ModelScore => {
    const { value, low, high } = evaluator.estimateOf(own);
    return {
      model: names[at],
      ...(trial.isInverse ? { value: 1 / value, low: 1 / high, high: 1 / low } : { value, low, high }),
      latencyMs: latencies[at],
      throughput: throughputs[at],
      bytes: sizes[at],
    };
  });
  const classes = evaluator.classesOf(answers.at(-1), keepClass);
  const doubt = trial.hasLabels
    ? evaluator.doubtAbout(metric, isCompared ? 'the other model' : 'the model')
    : undefined;
  const { cpu, threads } = machineWith('runtime');
  return {
    data,
    task,
    use,
    metric,
    ...present(scores.at(-1)),
    isEstimate: evaluator.isEstimate,
    examples: set.length,
    documents: set.documents,
    classes: classes && classRecalls(classes, isCompared),
    machine: { cpu, threads },
    ...(isCompared && { against: scores[0], ...comparison(evaluator, answers[1], settings, set.length) }),
    warnings: doubt === undefined ? [] : [doubt],
    notes,
  };
}

/**
 * Scores a model on some data: its task's metric with an interval, each class, its speed and its size. Beside another
 * model, it also gives the share of that one's metric that it keeps, and the answers that changed.
 *
 * @example
 * ```ts
 * import { evaluate } from 'sparsetorch';
 *
 * const { metric, value, low, high } = await evaluate({ model: 'my-model', data: 'validation.csv' });
 * console.log(`${metric}: ${value} (${low} to ${high})`);
 * ```
 */
export async function evaluate(options: EvaluateOptions): Promise<EvaluateReport> {
  const settings = evaluateSettingsOf(options);
  const names = [settings.against, settings.model].filter((name) => name !== undefined);
  const locations: string[] = [];
  for (const name of names) locations.push(isRuntimeModel(name) ? name : await fetchModel(name));
  return withTrial(names, locations, settings, (trial) => score(trial, names, locations, settings));
}
