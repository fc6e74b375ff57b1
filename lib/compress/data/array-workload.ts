// An image classifier, or any Module that takes arrays, with its data as a workload.
import { createHash } from 'node:crypto';
import { relativeError, softTargetLoss } from '../../algorithms/distillation/loss.js';
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { InputError, messageOf } from '../../common/errors.js';
import { quickUniform, range, sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { Batch, Dataset } from '../../data/dataset.js';
import { contentKeysOf } from '../../data/image-files.js';
import { counted } from '../../data/summary.js';
import { type Images, openImages } from '../../evaluate/image-data.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, type Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { TEMPERATURE } from '../../tasks/distillation.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { tensorsIn, tidy, untracked } from '../../tensor/scope.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import type { Settings } from '../options.js';
import { whileServed } from '../served.js';
import { ArraySet, arraysFor, itemsOf } from './array-set.js';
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
const BATCH = { values: 1e6, least: 8, most: 128 };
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

/** Runs the model once, so that a misfit shows now. Returns its first output. */
function tryOn(model: Module, { inputs }: Batch): Tensor {
  try {
    return untracked(() => present(resultsIn(inEvalMode(model, () => runModel(model, inputs))).at(0)));
  } catch (error) {
    const shapes = tensorsIn(inputs).map(({ shape }) => `[${shape.join(', ')}]`);
    throw new InputError(
      `The model does not run on the data, whose inputs are ${shapes.join(' and ')}: ${messageOf(error)}`,
    );
  }
}

function checkClasses(outputs: Tensor, labels: Tensor | undefined): void {
  const isClassifier = outputs.ndim === 2 && outputs.size(1) > 1;
  if (!isClassifier || (labels && (labels.ndim !== 1 || isFloat(labels.dtype)))) {
    throw new InputError(
      `The model gives [${outputs.shape.join(', ')}], which with these labels is no choice among classes. Pass your own metric.`,
    );
  }
  if (labels && labels.max().item() >= outputs.size(1)) {
    throw new InputError(
      `The data has the label ${labels.max().item()}, but the model only ${counted(outputs.size(1), 'output')}. Use the data that it is for.`,
    );
  }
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
    classes.push(...numbersOf(batch.labels ?? tryOn(model, batch).argmax(1)));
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
  if (settings.task !== undefined && settings.task !== 'image-classification') {
    throw new InputError(
      `The model is no text encoder, so it cannot do ${settings.task}. Leave the task out.`,
    );
  }
  if (settings.use) throw new InputError('--use is for embedders and rerankers of text. Leave it out.');
  const notes: string[] = [];
  const config = provenanceOf(model).config ?? {};
  const open = (source: string | Dataset): Promise<{ train: Images; validation?: Images }> =>
    typeof source === 'string'
      ? openImages(source, { model, config }, settings.imageSize, notes)
      : Promise.resolve({ train: { length: source.length, batch: (...given) => source.batch(...given) } });
  const { train, validation: own } = await open(data);
  const given = validationData === undefined ? undefined : await open(validationData);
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
  const outputs = tryOn(model, first);
  const values = sum(tensorsIn(first.inputs).map((input) => input.numel() / input.size(0)));
  const setOf = async ({ counted, extra }: Members): Promise<ArraySet> => {
    const indices = [...counted, ...extra].map((at) => order[at]);
    const batch = await fetch(indices);
    if (!metric) checkClasses(outputs, batch.labels);
    const examples = indices.map((index, at) => ({
      inputs: [judgingData.files?.[index] ?? `example ${index}`],
      isExtra: at >= counted.length,
    }));
    return new ArraySet(batch, examples, judgingData.files !== undefined, { metric, config });
  };
  const planSplit = async (): Promise<Split> => {
    const probe = await setOf({ counted: range(16), extra: [] });
    const pace = await whileServed(model, first.inputs, false, (original) => paceOn(probe, original));
    const size = Math.min(affordableSize(settings.seconds / pace), spareSize(order.length, isHeldOut));
    const classes = metric ? [] : await classesIn(judgingData, order, model, settings);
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
  const batchSize = Math.min(BATCH.most, Math.max(BATCH.least, Math.round(BATCH.values / values)));
  const profiled = itemsOf((await fetch(order.slice(0, batchSize))).inputs, 0, batchSize);
  const hasLabels = first.labels !== undefined;
  const classMetric = hasLabels ? 'accuracy' : 'agreement with the original';
  const digest = createHash('md5').update(`${train.length} ${judgingData.length}`);
  for (const array of profiled.arrays) digest.update(array);
  return {
    model,
    hasLabels,
    isHeldOut,
    notes,
    sample: first.inputs,
    task: metric ? 'your own' : 'image-classification',
    metric: metric ? metric.name.replace(/^(metric)?$/, 'your metric') : classMetric,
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
      metric
        ? student.map((result, at) => relativeError(result, teacher[at])).reduce((a, b) => a.add(b))
        : softTargetLoss(student[0].to('float32'), teacher[0].to('float32'), TEMPERATURE),
    timeSteps: (served) =>
      served.executor?.timeSteps({ items: profiled.count, arrays: arraysFor(served, profiled.arrays) }) ??
      Promise.resolve(served.steps.map(({ bytes }) => bytes)),
    fingerprint: digest.digest('hex'),
  };
}
