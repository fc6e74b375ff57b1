// After a block or some hidden features have gone, fits the layers that are left to what they gave before.
import { keptFeaturesOf } from '../../algorithms/thinning/hidden-size.js';
import { refit, type RefitBatch } from '../../algorithms/thinning/refit.js';
import { range } from '../../common/numbers.js';
import { type HiddenLayer, hiddenLayersOf } from '../../models/encoders/hidden-layers.js';
import { blocksOf } from '../../models/encoders/blocks.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { pad } from '../../nn/functional.js';
import { cat } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding, tensorsIn, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Workload } from '../data/workload.js';
import { release, sparseWeightsOf } from '../distiller.js';
import type { TechniqueContext } from './technique.js';

const BATCHES = 6;
/** Of so many batches, the longest are left out, since all others would be padded to their length. */
const DRAWN = 8;

/** Several of the workload's batches as one, for as long as `use` takes. */
export async function withRefitBatch<Result>(
  workload: Workload,
  use: (batch: RefitBatch) => Result,
): Promise<Result> {
  const first = Math.floor(performance.now());
  const drawn = (await Promise.all(range(DRAWN).map(async (at) => workload.batchAt(first + at)))) as Record<
    string,
    Tensor
  >[];
  const parts = drawn.sort((a, b) => a.input_ids.size(1) - b.input_ids.size(1)).slice(0, BATCHES);
  const length = parts[BATCHES - 1].input_ids.size(1);
  const joined = (name: string): Tensor =>
    untracked(() => cat(parts.map((part) => pad(part[name], [0, length - part[name].size(1)]))));
  const inputs = Object.fromEntries(Object.keys(parts[0]).map((name) => [name, joined(name)]));
  const real = untracked(() => call('nonzero', inputs.attention_mask.flatten()).flatten());
  const batch = { inputs, real, tokenCount: inputs.input_ids.numel() };
  try {
    return use(batch);
  } finally {
    for (const values of tensorsIn(batch)) values.dispose();
  }
}

/** Zeros that pruning left would not outlast a fit. */
export function refitLayers(
  model: TextModel,
  before: TextModel,
  layers: HiddenLayer[],
  batch: RefitBatch,
): void {
  const sparse = sparseWeightsOf(model);
  discarding(() => {
    const kept = keptFeaturesOf(model, before);
    const fitted = layers
      .filter(({ name, role }) => role !== 'table' && !sparse.has(`${name}.weight`))
      .map((layer) => ({ ...layer, keptOutputs: layer.role === 'reader' ? undefined : kept }));
    refit(model, before, fitted, batch);
  });
}

/** The block after each removed one takes over what it can of its work. Gives the better of that and `model`, and frees the other. */
export async function refittedAfterRemoval(
  model: TextModel,
  before: TextModel,
  { workload, distiller }: TechniqueContext,
): Promise<TextModel> {
  const left = blocksOf(model).map(({ name }) => name);
  const former = blocksOf(before).map(({ name }) => name);
  const heirs = left.filter(
    (name, at) => former.indexOf(name) > (at > 0 ? former.indexOf(left[at - 1]) : -1) + 1,
  );
  const layers = hiddenLayersOf(model).filter(({ name }) =>
    heirs.some((block) => name.startsWith(`${block}.`)),
  );
  const fitted = model.clone();
  await withRefitBatch(workload, (batch) => refitLayers(fitted, before, layers, batch));
  const isBetter = (await distiller.probe(fitted)) < (await distiller.probe(model));
  release(isBetter ? model : fitted);
  return isBetter ? fitted : model;
}
