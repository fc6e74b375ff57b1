// Prunes layers in blocks of four, which the sparse kernel skips.
import { BlockPruningMaskCreator } from '../../algorithms/pruning/mask-creators.js';
import type { Module } from '../../nn/module.js';
import { discarding } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Student } from '../candidate.js';
import { Costs } from '../costs.js';
import { release, sparseWeightsOf } from '../distiller.js';
import { serve } from '../served.js';
import { harmMeter, weightOf } from './harm.js';
import type { Proposal, Technique, TechniqueContext } from './technique.js';

/** Below this, the dense kernels are the faster ones. */
const SPARSITY = 0.8;
/** A sparse layer must take at most this share of the dense one's price. */
const SPARSE_GAIN = 0.85;

function pruned(weight: Tensor): Tensor {
  return weight.mul(new BlockPruningMaskCreator([1, 4]).createSparsityMask(weight, SPARSITY));
}

function withPrunedLayers(model: Module, layers: string[]): Module {
  const copy = model.clone();
  for (const name of layers) discarding(() => weightOf(copy, name).copy_(pruned(weightOf(copy, name))));
  return copy;
}

/** Prunes in blocks the layers that the runtime is measured to gain from, the least harmed first. */
async function propose(
  { model, costs }: Student,
  { workload, saving }: TechniqueContext,
): Promise<Proposal | undefined> {
  const sparse = sparseWeightsOf(model);
  const dense = costs.int8Layers.filter(
    (name) => weightOf(model, name).size(1) % 4 === 0 && !sparse.has(`${name}.weight`),
  );
  const trial = withPrunedLayers(model, dense);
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
  if (chosen.length === 0) return undefined;
  const sparseLayers = chosen.map(({ name }) => name);
  return { model: withPrunedLayers(model, sparseLayers), move: { sparseLayers } };
}

/** Zeros in runs of four inputs. */
export const BLOCK_SPARSITY: Technique = {
  name: 'block sparsity',
  stage: 'before training',
  isFallback: true,
  appliesTo: ({ costs }) => costs.int8Layers.length > 0,
  propose,
  describe: ({ sparseLayers }) => (sparseLayers ? ['block-sparse'] : []),
  recipeOf({ sparseLayers }, epoch) {
    if (!sparseLayers) return [];
    const params = sparseLayers.map((layer) => `${layer}.weight`);
    const settings = {
      end_epoch: epoch,
      params,
      init_sparsity: SPARSITY,
      final_sparsity: SPARSITY,
      mask_type: 'block4',
    };
    return [{ type: 'GMPruningModifier', settings }];
  },
};
