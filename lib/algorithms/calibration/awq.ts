// Activation-aware weight quantization (Lin et al., 2024).
import { range, sum } from '../../common/numbers.js';
import { ones, where } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { QuantizationArgs } from '../quantization/args.js';
import { packBlocks, unpackBlocks } from '../quantization/ggml.js';
import { MinMaxObserver } from '../quantization/observers.js';
import { expandQparams, fakeQuantizeWith, largestMagnitude } from '../quantization/qparams.js';
import { minMaxRange } from '../quantization/ranges.js';
import { slicingOf } from '../quantization/slicing.js';
import type { InputStatistics } from './input-statistics.js';

/** A layer that will be quantized, with what it takes in. */
export interface AwqLayer {
  weight: Tensor;
  args: QuantizationArgs;
  inputs: InputStatistics;
}

/** How the search for factors goes. `nGrid` is the number of candidates. */
export interface AwqOptions {
  /** Whether the weights' sizes count beside the activations'. */
  duoScaling: boolean | 'both';
  nGrid: number;
}

function candidates({ duoScaling, nGrid }: AwqOptions): [ratio: number, isDuo: boolean][] {
  const ratios = (count: number, isDuo: boolean): [number, boolean][] =>
    range(count).map((index) => [index / Math.max(1, count - 1), isDuo]);
  if (duoScaling === 'both') return [...ratios(nGrid >> 1, false), ...ratios(nGrid >> 1, true)];
  return duoScaling ? [[0, false], ...ratios(nGrid - 1, true)] : ratios(nGrid, false);
}

function plainlyRounded(weight: Tensor, args: QuantizationArgs): Tensor {
  if (args.ggmlType) return unpackBlocks(packBlocks(weight, args.ggmlType), args.ggmlType);
  return fakeQuantizeWith(weight, new MinMaxObserver(args).calculateQparams(weight), args, true);
}

/** For each input, the mean size of its weights beside the largest that share their scale. */
function relativeWeights(layers: AwqLayer[]): Tensor {
  const sums = layers.map(({ weight, args }) => {
    const largest = largestMagnitude(minMaxRange(weight, slicingOf(weight.shape, args)));
    return weight
      .abs()
      .div(expandQparams({ scale: largest, zeroPoint: largest }, weight.shape, args).scale.add(1e-6))
      .sum(0);
  });
  return sums.reduce((a, b) => a.add(b)).div(sum(layers.map(({ weight }) => weight.size(0))));
}

/**
 * The factors `activations^ratio / weights^(1 - ratio)` under which rounding changes the layers'
 * outputs least. That change follows from the inputs' Gram matrix, so no candidate runs the data.
 */
export function searchAwqFactors(layers: AwqLayer[], options: AwqOptions): Tensor {
  const statistics = [...new Set(layers.map(({ inputs }) => inputs))];
  const count = sum(statistics.map((inputs) => inputs.count));
  if (count === 0) return ones([statistics[0].width]);
  const activations = statistics
    .map((inputs) => inputs.sumOfMagnitudes)
    .reduce((a, b) => a.add(b))
    .div(count);
  const weights = relativeWeights(layers);
  const errorOf = new Map(statistics.map((inputs) => [inputs, inputs.outputError()]));

  const tried = candidates(options).map(([ratio, isDuo]) => {
    const raw = (
      isDuo ? activations.pow(ratio).div(weights.pow(1 - ratio).add(1e-4)) : activations.pow(ratio)
    ).clamp(1e-4);
    const centred = raw.div(raw.max().mul(raw.min()).sqrt());
    const factors = where(centred.isfinite(), centred, 1);
    const errors = layers.map(({ weight, args, inputs }) =>
      tidy(() => {
        const rounded = plainlyRounded(weight.mul(factors), args);
        return errorOf.get(inputs)?.(rounded.div_(factors).sub_(weight)) ?? 0;
      }),
    );
    return { factors, errors };
  });
  // Each layer's error counts relative to its unscaled one, or large queries and keys would drown the values.
  const judged = tried.map(({ factors, errors }) => ({
    factors,
    error: sum(errors.map((error, index) => error / (tried[0].errors[index] || 1))),
  }));
  return judged.reduce((best, next) => (next.error < best.error ? next : best)).factors;
}
