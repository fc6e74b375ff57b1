// From each token's state, `[N, L, H]`, to one vector for a text.
import { z } from 'zod';
import { Linear } from '../../nn/linear.js';
import { LayerNorm } from '../../nn/normalization.js';
import { numberIn } from '../../runtime/format/config.js';
import { POOLINGS as POOLING_NAMES } from '../../runtime/format/operators.js';
import type { Pooling } from '../../runtime/format/steps.js';
import { sentenceSettingsIn, type SentenceStage } from '../../runtime/tasks/sentence-settings.js';
import { PROMPT_MARK } from '../../runtime/tokenizer/token.js';
import { unitLength } from '../../tasks/feature-extraction/training.js';
import { cat } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import type { Head, HeadFunction, HeadStep } from './heads.js';
import { ACTIVATIONS } from './parts.js';

/** A narrower embedder brings its pooled vector back to its teacher's space. The config's key has that width. */
export const PROJECTION = { key: 'sparsetorch_pooled_width', layer: 'projection' } as const;

function weightedMean(
  states: Tensor,
  weights: Tensor,
  divisorOf: (total: Tensor) => Tensor = (total) => total,
): Tensor {
  const own = weights.to(states.dtype).unsqueeze(2);
  return states
    .mul(own)
    .sum(1)
    .div(divisorOf(own.sum(1).clamp(1e-9)));
}

/** `pooled` is 1 for the tokens that count, and `places` numbers the real tokens from 1. */
const POOLINGS: Record<Pooling, (states: Tensor, pooled: Tensor, places: Tensor) => Tensor> = {
  first: (states, pooled) => weightedMean(states, pooled.cumsum(1).eq(1).to('int64').mul(pooled)),
  last: (states, pooled) =>
    weightedMean(
      states,
      pooled
        .cumsum(1)
        .eq(pooled.sum(1, { keepdim: true }))
        .to('int64')
        .mul(pooled),
    ),
  mean: (states, pooled) => weightedMean(states, pooled),
  max: (states, pooled) => states.maskedFill(pooled.eq(0).unsqueeze(2), -Infinity).amax(1),
  root_mean: (states, pooled) => weightedMean(states, pooled, (total) => total.sqrt()),
  weighted_mean: (states, pooled, places) => weightedMean(states, pooled.mul(places)),
};

/** The head's step that joins these poolings. It leaves out padding, and the tokens that the mask marks as a prompt's. */
export function poolingStep(poolings: readonly Pooling[]): HeadFunction {
  const pool = (states: Tensor, mask: Tensor): Tensor => {
    // Masks would be a quarter of a tiny student's step, whose batches have no padding.
    if (String(poolings) === 'mean,max' && states.requiresGrad && mask.eq(1).all().item()) {
      return cat([states.mean(1), states.amax(1)], 1);
    }
    const real = mask.ne(0).to('int64');
    const pooled = real.mul(mask.ne(PROMPT_MARK).to('int64'));
    const parts = poolings.map((pooling) => POOLINGS[pooling](states, pooled, real.cumsum(1)));
    return parts.length === 1 ? parts[0] : cat(parts, 1);
  };
  return Object.assign(pool, { poolings });
}

function stageSteps(stage: SentenceStage): HeadStep[] {
  if (stage.type === 'normalize') return [unitLength];
  if (stage.type === 'layer_norm') return [[`${stage.path}.norm`, new LayerNorm(stage.width)]];
  const linear = new Linear(stage.inputs, stage.outputs, { bias: stage.bias });
  return [[`${stage.path}.linear`, linear], ...(stage.activation ? [ACTIVATIONS[stage.activation]] : [])];
}

/** A sentence-transformers model's modules after its encoder. Their layers are named after their folders. */
export const sentenceHead: Head = ({ stated, hidden_size: width }) => {
  const { poolings, stages } = sentenceSettingsIn(stated);
  const wanted = numberIn(stated, PROJECTION.key);
  const projection: HeadStep[] = wanted
    ? [[PROJECTION.layer, new Linear(poolings.length * width, wanted)]]
    : [];
  return [poolingStep(poolings), ...projection, ...stages.flatMap(stageSteps)];
};

/** The key of a classifier's config that gives it `vectorHead`, with this pooling. */
export const VECTOR_HEAD_KEY = 'sparsetorch_vector_head';

/** Classifies a text by its vector, as an embedder makes it. */
export const vectorHead: Head = ({ stated, hidden_size: width }, labelCount) => [
  poolingStep([readConfig(z.object({ [VECTOR_HEAD_KEY]: z.enum(POOLING_NAMES) }), stated)[VECTOR_HEAD_KEY]]),
  unitLength,
  ['classifier', new Linear(width, labelCount)],
];
