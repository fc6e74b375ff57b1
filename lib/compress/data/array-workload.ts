// An image classifier, or any Module that takes arrays, with its data as a workload.
import { createHash } from 'node:crypto';
import { relativeError, softTargetLoss } from '../../algorithms/distillation/loss.js';
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { InputError, messageOf } from '../../common/errors.js';
import { quickUniform, range, sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { Batch, Dataset } from '../../data/dataset.js';
import { counted } from '../../data/summary.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, type Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { labelsOf } from '../../runtime/format/config.js';
import { TEMPERATURE } from '../../tasks/distillation.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { tensorsIn, tidy, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Settings } from '../options.js';
import { ArraySet, arraysFor, itemsOf } from './array-set.js';
import { openImages } from './image-data.js';
import { evaluationSize, multipliedWeights } from './set-sizes.js';
import type { Workload } from './workload.js';

/** A batch has about this many values, within these numbers of examples. */
const BATCH = { values: 1e6, least: 8, most: 128 };
/** A convolution uses each weight at about one place in this many pixels. */
const PIXELS_FOR_EACH_USE = 1000;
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

/** Reads the data, and holds two evaluation sets out. */
export async function arrayWorkload(model: Module, settings: Settings): Promise<Workload> {
  const { data, validationData, metric, seed } = settings;
  if (settings.task !== undefined && settings.task !== 'image-classification') {
    throw new InputError(
      `The model is no text encoder, so it cannot do ${settings.task}. Leave the task out.`,
    );
  }
  const notes: string[] = [];
  const open = (source: string | Dataset): Promise<{ train: Dataset; validation?: Dataset }> =>
    typeof source === 'string'
      ? openImages(source, model, settings.imageSize, notes)
      : Promise.resolve({ train: source });
  const { train, validation: own } = await open(data);
  const given = validationData === undefined ? undefined : await open(validationData);
  const judgingData = given?.validation ?? given?.train ?? own ?? train;
  const isHeldOut = judgingData === train;

  const source = [validationData, data].find((name) => typeof name === 'string') ?? 'The data';
  const order = shuffledIndices(judgingData.length, seed);
  const fetch = async (indices: number[]): Promise<Batch> =>
    judgingData.batch(indices, { training: false, seed });
  evaluationSize(source, judgingData.length, isHeldOut, settings.seconds, 1);
  const first = await fetch(order.slice(0, 8));
  const outputs = tryOn(model, first);
  const values = sum(tensorsIn(first.inputs).map((input) => input.numel() / input.size(0)));
  const work = multipliedWeights(model) * Math.max(1, values / PIXELS_FOR_EACH_USE);
  const size = evaluationSize(source, judgingData.length, isHeldOut, settings.seconds, work);
  if (!isHeldOut && order.length > 2 * size + 1) {
    notes.push(`${counted(2 * size, 'validation example')} are used, drawn at random`);
  }
  const judge = {
    metric,
    classNames: provenanceOf(model).config?.id2label ? labelsOf(provenanceOf(model).config ?? {}) : [],
  };
  const setOf = async (positions: number[]): Promise<ArraySet> => {
    const { inputs, labels } = await fetch(positions);
    if (!metric) checkClasses(outputs, labels);
    return new ArraySet(inputs, labels, positions, judge);
  };

  const trained = isHeldOut ? order.slice(2 * size) : range(train.length);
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
    choosing: await setOf(order.slice(0, size)),
    final: await setOf(order.slice(size, 2 * size)),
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
