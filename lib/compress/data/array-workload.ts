// An image classifier, or any Module that takes arrays, with its data as a workload.
import { createHash } from 'node:crypto';
import { relativeError, softTargetLoss } from '../../algorithms/distillation/loss.js';
import { InputError } from '../../common/errors.js';
import { quickUniform, range, sum } from '../../common/numbers.js';
import type { Batch } from '../../data/dataset.js';
import { contentKeysOf } from '../../data/image-files.js';
import { counted } from '../../data/summary.js';
import { ArraySet, checkClasses } from '../../evaluate/array-set.js';
import type { Images } from '../../evaluate/image-data.js';
import { logitsLike, METRIC_NAMES } from '../../evaluation/array-metrics.js';
import { arraysFor, firstOutputOf, itemsOf } from '../../inference/array-model.js';
import { type Inputs, mapInputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { IMAGE_TASK, imageTaskOf } from '../../runtime/images/image-pipeline.js';
import { IMAGE_EMBEDDING_TASK } from '../../runtime/images/image-tasks.js';
import { TASK_KEY } from '../../runtime/tasks/registry.js';
import { TEMPERATURE } from '../../tasks/distillation.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { tensorsIn, tidy } from '../../tensor/scope.js';
import { numbersOf } from '../../tensor/tensor.js';
import type { Settings } from '../options.js';
import { whileServed } from '../served.js';
import { ArraySources } from './array-sources.js';
import { affordableSize, checkEnough, paceOn, spareSize } from './set-sizes.js';
import {
  checkFits,
  type EarlierSplit,
  type Members,
  positionsIn,
  type Split,
  splitInOrder,
  splitOfVersion1,
  stratifiedSets,
} from './split.js';
import type { Workload } from './workload.js';

/** A batch has about this many values, within these numbers of examples. */
const BATCH = { values: 1e6, least: 8, leastOfNumbers: 2, most: 128 };
/** Of the time, for finding the classes of examples that have to be fetched for that. */
const SURVEY_SHARE = 0.04;
const MOST_SURVEYED = 20_000;
const MIXED_SHARE = 0.5;

function shuffledIndices(length: number, seed: number): number[] {
  const uniform = quickUniform(seed);
  const keys = range(length).map(uniform);
  return range(length).sort((a, b) => keys[a] - keys[b]);
}

/** Blends some examples with their neighbours in the batch (Zhang et al., 2018), and shifts images a little. */
function varied(inputs: Inputs, uniform: () => number): Inputs {
  const given = tensorsIn(inputs);
  if (!given.every(({ dtype }) => isFloat(dtype))) return inputs;
  const shares = range(given[0].size(0)).map(() => (uniform() < MIXED_SHARE ? uniform() / 2 : 0));
  return tidy(() =>
    mapInputs(inputs, (input) => {
      const share = tensor(shares, { dtype: input.dtype }).reshape(-1, ...input.shape.slice(1).map(() => 1));
      const mixed = input.add(call('roll', input, [1], [0]).sub(input).mul(share));
      const shifts = input.shape.slice(2).map((side) => Math.round(((2 * uniform() - 1) * side) / 24));
      return input.ndim === 4 && given.length === 1 ? call('roll', mixed, shifts, [2, 3]) : mixed;
    }),
  );
}

/** The classes of the first examples in `order`: their labels, or else the model's answers. */
async function classesIn(
  data: Images,
  order: number[],
  model: Module,
  { seconds, seed, signal }: Settings,
): Promise<number[]> {
  const { classes: known } = data;
  if (known) return order.map((at) => known[at]);
  const end = performance.now() + 1000 * SURVEY_SHARE * seconds;
  const wanted = order.slice(0, MOST_SURVEYED);
  const classes: number[] = [];
  while (classes.length < wanted.length && performance.now() < end && !signal?.aborted) {
    const indices = wanted.slice(classes.length, classes.length + BATCH.most / 4);
    const batch = await data.batch(indices, { training: false, seed });
    const outputs = batch.labels ?? firstOutputOf(model, batch.inputs);
    classes.push(...numbersOf(batch.labels ?? logitsLike(outputs)(outputs).argmax(1)));
  }
  return classes;
}

/** Leaves out the files that have the same contents as one that is held out. */
function withoutCopies(indices: number[], { files }: Images, heldOut: number[], judging: Images): number[] {
  const { files: judgingFiles } = judging;
  if (!files || !judgingFiles) return indices;
  const keys = contentKeysOf([...indices.map((at) => files[at]), ...heldOut.map((at) => judgingFiles[at])]);
  const taken = new Set(keys.slice(indices.length));
  return indices.filter((_, at) => !taken.has(keys[at]));
}

/** Reads the data, and holds two evaluation sets out. */
export async function arrayWorkload(
  model: Module,
  settings: Settings,
  earlier: EarlierSplit,
): Promise<Workload> {
  const { data, validationData, metric, seed } = settings;
  if (settings.task !== undefined && !imageTaskOf(settings.task)) {
    throw new InputError(
      `The model is no text encoder, so it cannot do ${settings.task}. Leave the task out.`,
    );
  }
  if (settings.use) throw new InputError('--use is for embedders and rerankers of text. Leave it out.');
  const notes: string[] = [];
  const sources = new ArraySources(model, settings, notes);
  const { train, validation: own } = await sources.open(data);
  const given = validationData === undefined ? undefined : await sources.open(validationData);
  const builtIn = sources.metric ?? 'classes';
  const isOfNumbers = sources.columns !== undefined;
  const embedsImages = builtIn === 'vectors' && train.files !== undefined;
  if (embedsImages) {
    provenanceOf(model).config = { ...provenanceOf(model).config, [TASK_KEY]: IMAGE_EMBEDDING_TASK };
  }
  const config = provenanceOf(model).config ?? {};
  const choosesClasses = !metric && builtIn === 'classes';
  const judgingData = given?.validation ?? given?.train ?? own ?? train;
  const isHeldOut = judgingData === train;

  checkEnough(
    [validationData, data].find((name) => typeof name === 'string') ?? 'The data',
    judgingData.length,
  );
  const order = shuffledIndices(judgingData.length, seed);
  const fetch = async (indices: number[]): Promise<Batch> =>
    judgingData.batch(indices, { training: false, seed });
  const first = await fetch(order.slice(0, 8));
  const outputs = firstOutputOf(model, first.inputs);
  const values = sum(tensorsIn(first.inputs).map((input) => input.numel() / input.size(0)));
  const setOf = async ({ counted, extra }: Members): Promise<ArraySet> => {
    const indices = [...counted, ...extra].map((at) => order[at]);
    const batch = await fetch(indices);
    if (choosesClasses) checkClasses(outputs, batch.labels);
    const examples = indices.map((index, at) => ({
      inputs: [judgingData.files?.[index] ?? judgingData.nameOf?.(index) ?? `example ${index}`],
      isExtra: at >= counted.length,
    }));
    return new ArraySet(batch, examples, judgingData.files !== undefined && builtIn === 'classes', {
      metric: metric ?? builtIn,
      config,
    });
  };
  const planSplit = async (): Promise<Split> => {
    const probe = await setOf({ counted: range(16), extra: [] });
    const pace = await whileServed(model, first.inputs, false, (original) => paceOn(probe, original));
    const size = Math.min(affordableSize(settings.seconds / pace), spareSize(order.length, isHeldOut));
    const classes = choosesClasses ? await classesIn(judgingData, order, model, settings) : [];
    if (classes.length < 2 * size) return splitInOrder(size, size);
    return stratifiedSets(
      classes.map((label) => [String(label)]),
      size,
      isHeldOut,
    );
  };
  const split =
    earlier === 'version 1' ? splitOfVersion1(order.length, isHeldOut) : (earlier ?? (await planSplit()));
  checkFits(split, order.length, settings.outputDir);
  const heldOut = new Set(positionsIn(split));
  if (!isHeldOut && order.length > heldOut.size + 1) {
    notes.push(`${counted(heldOut.size, 'validation example')} are used, drawn at random`);
  }

  const others = isHeldOut ? order.filter((_, at) => !heldOut.has(at)) : range(train.length);
  const trained = withoutCopies(
    others,
    train,
    [...heldOut].map((at) => order[at]),
    judgingData,
  );
  if (trained.length === 0) {
    throw new InputError(
      'Every image of the data is among those that judge. Give two different folders, or only the first.',
    );
  }
  if (trained.length < others.length) {
    notes.push(
      `${counted(others.length - trained.length, 'image')} are copies of those that judge, and so are not trained on`,
    );
  }
  const batchSize = Math.min(
    BATCH.most,
    Math.max(isOfNumbers ? BATCH.leastOfNumbers : BATCH.least, Math.round(BATCH.values / values)),
  );
  const profiled = itemsOf((await fetch(order.slice(0, batchSize))).inputs, 0, batchSize);
  const hasLabels = first.labels !== undefined;
  const logitsOf = logitsLike(outputs);
  const ofImages = embedsImages ? IMAGE_EMBEDDING_TASK : IMAGE_TASK;
  const task = isOfNumbers || (builtIn !== 'classes' && !embedsImages) ? builtIn : ofImages;
  const digest = createHash('md5').update(`${train.length} ${judgingData.length}`);
  if (builtIn !== 'classes') digest.update(builtIn);
  for (const array of profiled.arrays) digest.update(array);
  return {
    model,
    hasLabels,
    isHeldOut,
    notes,
    sample: first.inputs,
    task: metric ? 'your own' : task,
    use:
      isOfNumbers && !metric && !settings.metricName
        ? `the outputs are taken for ${builtIn}; --metric changes that`
        : undefined,
    columns: sources.columns,
    metric: metric
      ? metric.name.replace(/^(metric)?$/, 'your metric')
      : METRIC_NAMES[builtIn][hasLabels ? 0 : 1],
    split,
    choosing: await setOf(split.choosing),
    final: await setOf(split.final),
    trainingExamples: trained.length,
    batchesPerEpoch: Math.ceil(trained.length / batchSize),
    async batchAt(index) {
      const uniform = quickUniform(seed, index);
      const indices = range(batchSize).map(() => trained[Math.floor(uniform() * trained.length)]);
      return varied((await train.batch(indices, { training: true, seed: index })).inputs, uniform);
    },
    imitationLoss: (student, teacher) =>
      choosesClasses
        ? softTargetLoss(logitsOf(student[0]), logitsOf(teacher[0]), TEMPERATURE)
        : student.map((result, at) => relativeError(result, teacher[at])).reduce((a, b) => a.add(b)),
    timeSteps: (served) =>
      served.executor?.timeSteps({ items: profiled.count, arrays: arraysFor(served, profiled.arrays) }) ??
      Promise.resolve(served.steps.map(({ bytes }) => bytes)),
    fingerprint: digest.digest('hex'),
  };
}
