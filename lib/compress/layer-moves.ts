// The moves that are chosen a layer at a time: which stay in float, and which become block-sparse.
import { BlockPruningMaskCreator } from '../algorithms/pruning/mask-creators.js';
import { dynamicQuantizationOf, quantizeDynamically } from '../algorithms/quantization/dynamic.js';
import { quantizeRows } from '../algorithms/quantization/rows.js';
import { resultsIn } from '../algorithms/thinning/curvature.js';
import { sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { intercept } from '../nn/hooks.js';
import { runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { discarding, untracked } from '../tensor/scope.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import { BLOCK_SPARSITY, type Move } from './moves.js';
import { Costs } from './prices.js';
import { serve } from './served.js';
import type { MoveContext } from './thinning.js';
import { release, sparseWeightsOf } from './tutor.js';
import type { Workload } from './workload.js';

/** Layers go back to float until they account for this share of the harm that int8 does. */
const HARM_UNDONE = 0.7;
/** A sparse layer must take at most this share of the dense one's price. */
const SPARSE_GAIN = 0.85;

const weightOf = (model: Module, layer: string): Tensor =>
  asTensor(Reflect.get(model.getSubmodule(layer), 'weight'));

/** Makes a function that says how far the results move, on the sample, when one layer has other weights or inputs. */
function harmMeter(
  model: Module,
  workload: Workload,
): (layer: string, weight: (own: Tensor) => Tensor, input?: (own: Tensor) => Tensor) => number {
  const results = (): Tensor[] => resultsIn(runModel(model, workload.sample));
  const before = untracked(results);
  return (layer, changeWeight, changeInput = (own) => own) =>
    untracked(() => {
      const weight = weightOf(model, layer);
      const own = weight.clone();
      const hook = intercept(model.getSubmodule(layer), 'before', (_, [input], next) =>
        next(changeInput(asTensor(input))),
      );
      weight.copy_(changeWeight(own));
      const harm = sum(results().map((result, at) => result.sub(before[at]).square().sum().item()));
      weight.copy_(own);
      hook.remove();
      return harm;
    });
}

/** As int8 would hold it: a scale for each row of a weight, each token or each image. */
function rounded(values: Tensor): Tensor {
  const rows = values.ndim === 3 ? values.flatten(0, 1) : values.flatten(1);
  const { weight, scales } = quantizeRows(rows);
  return weight.to('float32').mul(scales.unsqueeze(1)).reshape(values.shape);
}

/** Leaves in float, beside those that are already, the layers that int8 harms most for what it saves. */
export function spareSensitiveLayers(model: Module, workload: Workload, costs: Costs): Move | undefined {
  const harmOf = harmMeter(model, workload);
  const layers = costs.int8Layers.map((name) => ({
    name,
    harm: harmOf(name, rounded, rounded),
    price: costs.priceOf(costs.ofLayer(name)),
  }));
  layers.sort((a, b) => b.harm / b.price - a.harm / a.price);
  let harmLeft = HARM_UNDONE * sum(layers.map(({ harm }) => harm));
  const spared = layers.filter(({ harm }) => {
    const isNeeded = harmLeft > 0;
    harmLeft -= harm;
    return isNeeded;
  });
  if (spared.length === 0) return undefined;
  const stated = present(dynamicQuantizationOf(model));
  const quantization = {
    ...stated,
    float_layers: [...stated.float_layers, ...spared.map(({ name }) => name)],
  };
  quantizeDynamically(model, quantization);
  return { quantization };
}

function pruned(weight: Tensor): Tensor {
  return weight.mul(new BlockPruningMaskCreator([1, 4]).createSparsityMask(weight, BLOCK_SPARSITY));
}

/** Prunes in blocks the layers that the runtime is measured to gain from, the least harmed first. */
export async function sparsify(
  model: Module,
  { workload, costs, saving }: MoveContext,
): Promise<Move | undefined> {
  const sparse = sparseWeightsOf(model);
  const dense = costs.int8Layers.filter(
    (name) => weightOf(model, name).size(1) % 4 === 0 && !sparse.has(`${name}.weight`),
  );
  const trial = model.clone();
  for (const name of dense) discarding(() => weightOf(trial, name).copy_(pruned(weightOf(trial, name))));
  const served = await serve(trial, workload.sample);
  const sparseCosts = await Costs.measure(workload, served);
  await served.executor?.close();
  release(trial);

  const harmOf = harmMeter(model, workload);
  const gaining = dense.flatMap((name) => {
    const [whole, thinner] = [costs, sparseCosts].map((own) => own.ofLayer(name));
    const before = costs.priceOf(whole);
    // The runtime takes the faster kernel, so a longer time is noise.
    const after = costs.priceOf({ ...thinner, seconds: Math.min(thinner.seconds, whole.seconds) });
    return after < SPARSE_GAIN * before ? { name, gain: before - after, harm: harmOf(name, pruned) } : [];
  });
  let wanted = saving;
  const chosen = gaining
    .sort((a, b) => a.harm / a.gain - b.harm / b.gain)
    .filter(({ gain }) => {
      const isNeeded = wanted > 0;
      wanted -= gain;
      return isNeeded;
    });
  for (const { name } of chosen) discarding(() => weightOf(model, name).copy_(pruned(weightOf(model, name))));
  return chosen.length > 0 ? { sparseLayers: chosen.map(({ name }) => name) } : undefined;
}
