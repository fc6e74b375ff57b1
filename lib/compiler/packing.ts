// Chooses a layer's arithmetic, and packs its weight for that.
import { product } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { argumentOf, constantOf, constantValue } from '../graph/editor.js';
import type { Node, Value } from '../graph/graph.js';
import type { Quantizer } from '../graph/operators/steps.js';
import { zeros } from '../tensor/create.js';
import { callNamed, invoke } from '../tensor/dispatch.js';
import { tidy, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** How one Linear or convolution runs. */
export interface CompiledLayer {
  /** The module's name. */
  name: string;
  kernel: `${'sparse' | 'dense'} ${'fp32' | 'int8'}`;
  /** The share of a dense layer's products that it still computes. */
  workShare: number;
}

/** `weight` is `[outputs, inputs / groups, height, width]`, and is `codes * scales` where those are known. */
export interface LayerWeights {
  weight: Tensor;
  bias: Tensor | undefined;
  integers: { codes: Tensor; scales: Tensor } | undefined;
  groups: number;
}

/** Beyond this many products, a 32-bit sum could overflow. */
const MOST_INTEGER_PRODUCTS = 2 ** 15;

/** A weight's int8 codes, if `source` rounded it symmetrically with at most one scale a row. */
export function integersOf(weight: Tensor, source: Node | undefined): LayerWeights['integers'] {
  if (source?.kind !== 'fake_quantize' || argumentOf(source, 'mantissa_bits') !== 0) return undefined;
  const scale = argumentOf<Value>(source, 'scale').constant?.to('float32');
  if (!scale || ![1, weight.size(0)].includes(scale.numel())) return undefined;
  const rowScales = scale.reshape(-1, 1, 1, 1);
  const codes = weight.div(rowScales).round().clamp(-128, 127);
  const fits = codes.mul(rowScales).equal(weight) && product(weight.shape.slice(1)) <= MOST_INTEGER_PRODUCTS;
  return fits ? { codes: codes.to('int8'), scales: scale.flatten() } : undefined;
}

/** The layer with an inference-mode batch norm after it taken in. */
export function withBatchNorm(layer: LayerWeights, norm: Node): LayerWeights {
  const gamma = constantOf(norm, 'weight');
  const beta = constantOf(norm, 'bias');
  const mean = present(constantOf(norm, 'running_mean'));
  const variance = present(constantOf(norm, 'running_var'));
  const deviation = variance.add(argumentOf<number>(norm, 'eps')).sqrt();
  const factor = deviation.reciprocal().mul(gamma ?? 1);
  return {
    groups: layer.groups,
    weight: layer.weight.mul(factor.reshape(-1, 1, 1, 1)),
    bias: mean
      .neg()
      .add(layer.bias ?? 0)
      .mul(factor)
      .add(beta ?? 0),
    integers: layer.integers && { ...layer.integers, scales: layer.integers.scales.mul(factor) },
  };
}

/** A grouped convolution is a plain one whose weight is mostly zeros. */
function ungrouped(weight: Tensor, groups: number): Tensor {
  if (groups === 1) return weight;
  const [outputs, inputs, ...kernel] = weight.shape;
  const whole = zeros([groups, outputs / groups, groups, inputs * product(kernel)], { dtype: weight.dtype });
  callNamed('diagonal', { self: whole, dim1: 0, dim2: 2 }).copy_(
    weight.reshape(groups, outputs / groups, -1).permute(1, 2, 0),
  );
  return whole.reshape(outputs, groups * inputs, ...kernel);
}

function kernelOf(workShare: number, isInteger: boolean): CompiledLayer['kernel'] {
  return `${workShare < 0.99 ? 'sparse' : 'dense'} ${isInteger ? 'int8' : 'fp32'}`;
}

/** The kernel that a float32 or int8 matrix gets under an instruction set, which this CPU need not have. */
export function kernelOn(instructionSet: string, matrix: Tensor): Omit<CompiledLayer, 'name'> {
  const workShare = tidy(() =>
    Number(invoke('sparsetorch::layer_work_share', [matrix.unsqueeze(2).unsqueeze(3), instructionSet])),
  );
  return { kernel: kernelOf(workShare, matrix.dtype === 'int8'), workShare };
}

/** In integers if `input` is given. The kernels then take each block as sparse or as dense. */
export function pack(
  name: string,
  { weight, bias, integers, groups }: LayerWeights,
  input: Quantizer | undefined,
): [Value, CompiledLayer] {
  const exact = input && integers;
  const [packed, share] = untracked(
    () =>
      invoke('sparsetorch::pack_layer', [
        ungrouped(exact?.codes ?? weight, groups),
        bias,
        exact?.scales,
        input ?? [],
      ]) as [Tensor, number],
  );
  const workShare = Math.min(1, share * groups);
  return [constantValue(packed), { name, kernel: kernelOf(workShare, exact !== undefined), workShare }];
}
