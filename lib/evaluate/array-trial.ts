// Models that take arrays, on a file of numbers; and embedders of images, on a folder.
import { InputError } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { range } from '../common/numbers.js';
import { readArrays } from '../data/arrays/read-arrays.js';
import { usualNamesIn } from '../data/arrays/wanted.js';
import type { Batch } from '../data/dataset.js';
import { counted } from '../data/summary.js';
import { type ArrayMetric, METRIC_NAMES } from '../evaluation/array-metrics.js';
import {
  type ArrayModel,
  inputsWantedBy,
  itemsOf,
  openArrayModel,
  outputsOf,
} from '../inference/array-model.js';
import type { Config } from '../runtime/format/config.js';
import { embedsImages, isImageEmbeddingTask } from '../runtime/images/image-tasks.js';
import { arrayData, inferMetric } from './array-data.js';
import { ArraySet, checkClasses } from './array-set.js';
import { openImages } from './image-data.js';
import type { EvaluateSettings } from './options.js';
import { atMost, type Trial } from './trial.js';

type Opened = ArrayModel & { config: Config };

/** Some examples, all in one batch. */
interface Examples {
  metric: ArrayMetric;
  batch: Batch;
  names: string[];
}

function drawn(length: number, { data, maxExamples }: EvaluateSettings, notes: string[]): number[] {
  const indices = atMost(range(length), maxExamples);
  if (indices.length < length) {
    notes.push(`${data}: ${counted(indices.length, 'example')} of it are used, drawn at random`);
  }
  return indices;
}

async function ofNumbers(first: Opened, settings: EvaluateSettings, notes: string[]): Promise<Examples> {
  const { config } = first;
  const found = await readArrays(settings.data, inputsWantedBy(first), {
    ...settings,
    usualNames: usualNamesIn(config),
  });
  const outputs = await outputsOf(first, itemsOf(found.inputs, 0, 8));
  const metric = settings.metricName ?? inferMetric(outputs, found.labels, config);
  notes.push(`${settings.data}: ${found.description}`, ...found.notes);
  if (!settings.metricName) notes.push(`the outputs are taken for ${metric}; --metric changes that`);
  const data = arrayData(settings.data, found, { metric, outputs, config }, notes);
  const indices = drawn(data.length, settings, notes);
  const batch = await data.batch(indices, { training: false, seed: 0 });
  if (metric === 'classes') checkClasses(outputs, batch.labels);
  return { metric, batch, names: indices.map((index) => data.nameOf(index)) };
}

async function ofImages({ config }: Opened, settings: EvaluateSettings, notes: string[]): Promise<Examples> {
  const { train, validation } = await openImages(
    settings.data,
    { config, isEmbedder: true },
    undefined,
    notes,
  );
  const images = validation ?? train;
  if (validation) notes.push(`${settings.data}: its validation images are used, and not those for training`);
  const indices = drawn(images.length, settings, notes);
  const names = indices.map((index) => images.files?.[index] ?? `example ${index}`);
  return { metric: 'vectors', batch: await images.batch(indices, { training: false, seed: 0 }), names };
}

/** The models, if they take this data's numbers or embed its images; and else nothing. */
export async function arrayModelsAt(
  locations: string[],
  { data, task, metricName }: EvaluateSettings,
): Promise<Opened[] | undefined> {
  const models: Opened[] = [];
  for (const location of locations) {
    const model = await openArrayModel(location);
    if (model) models.push(model);
  }
  const embeds =
    metricName === 'vectors' ||
    isImageEmbeddingTask(task) ||
    models.some(({ config }) => embedsImages(config));
  if (models.length === locations.length && (embeds || !isDirectory(data))) return models;
  for (const { executor } of models) await executor?.close();
  return undefined;
}

/** The first model's file says how the data is read. */
export async function arrayTrial(models: Opened[], settings: EvaluateSettings): Promise<Trial<ArrayModel>> {
  if (settings.use) throw new InputError('--use is for embedders and rerankers of text. Leave it out.');
  const notes: string[] = [];
  const read = isDirectory(settings.data) ? ofImages : ofNumbers;
  const { metric, batch, names } = await read(models[0], settings, notes);
  if (models.some(({ executor }) => !executor)) {
    notes.push('a model that is not exported is timed in libtorch');
  }
  const examples = names.map((name) => ({ inputs: [name] }));
  return {
    task: metric,
    metric: METRIC_NAMES[metric][batch.labels ? 0 : 1],
    hasLabels: batch.labels !== undefined,
    models,
    notes,
    set: new ArraySet(batch, examples, false, { metric, config: models[0].config }),
  };
}
