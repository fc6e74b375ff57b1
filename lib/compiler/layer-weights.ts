// A layer's weights, on their way to the runtime.
import { product } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { argumentOf, constantOf } from '../graph/editor.js';
import type { Node, Value } from '../graph/graph.js';
import { zeros } from '../tensor/create.js';
import { callNamed } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';

/** `weight` is `[outputs, inputs / groups, height, width]`, and is `codes * scales` where those are known. */
export interface LayerWeights {
  weight: Tensor;
  bias: Tensor | undefined;
  integers: { codes: Tensor; scales: Tensor } | undefined;
  groups: number;
}

/** A weight's int8 codes, if `source` rounded it symmetrically with at most one scale a row. */
export function integersOf(weight: Tensor, source: Node | undefined): LayerWeights['integers'] {
  if (source?.kind !== 'fake_quantize' || argumentOf(source, 'mantissa_bits') !== 0) return undefined;
  const scale = argumentOf<Value>(source, 'scale').constant?.to('float32');
  if (!scale || ![1, weight.size(0)].includes(scale.numel())) return undefined;
  const rowScales = scale.reshape(-1, 1, 1, 1);
  const codes = weight.div(rowScales).round().clamp(-128, 127);
  const fits = codes.mul(rowScales).equal(weight);
  return fits ? { codes: codes.to('int8'), scales: scale.flatten() } : undefined;
}

/** An inference-mode batch norm, as `factor * x + offset` for each channel. */
export function affineOf(norm: Node): { factor: Tensor; offset: Tensor } {
  const gamma = constantOf(norm, 'weight');
  const beta = constantOf(norm, 'bias');
  const mean = present(constantOf(norm, 'running_mean'));
  const variance = present(constantOf(norm, 'running_var'));
  const deviation = variance.add(argumentOf<number>(norm, 'eps')).sqrt();
  const factor = deviation.reciprocal().mul(gamma ?? 1);
  return {
    factor,
    offset: mean
      .neg()
      .mul(factor)
      .add(beta ?? 0),
  };
}

/** The layer with a batch norm after it taken in. */
export function withBatchNorm(layer: LayerWeights, norm: Node): LayerWeights {
  const { factor, offset } = affineOf(norm);
  return {
    groups: layer.groups,
    weight: layer.weight.mul(factor.reshape(-1, 1, 1, 1)),
    bias: layer.bias ? layer.bias.mul(factor).add(offset) : offset,
    integers: layer.integers && { ...layer.integers, scales: layer.integers.scales.mul(factor) },
  };
}

/** A grouped convolution is a plain one whose weight is mostly zeros. */
export function ungrouped(weight: Tensor, groups: number): Tensor {
  if (groups === 1) return weight;
  const [outputs, inputs, ...kernel] = weight.shape;
  const whole = zeros([groups, outputs / groups, groups, inputs * product(kernel)], { dtype: weight.dtype });
  callNamed('diagonal', { self: whole, dim1: 0, dim2: 2 }).copy_(
    weight.reshape(groups, outputs / groups, -1).permute(1, 2, 0),
  );
  return whole.reshape(outputs, groups * inputs, ...kernel);
}
