import type { Module } from '../../nn/module.js';
import type { BatchNorm } from '../../nn/normalization.js';
import { where } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { FakeQuantize } from './fake-quantize.js';

/** A convolution of any rank. */
export type Convolution = Module & { weight: Tensor; bias: Tensor | null; weight_fake_quant?: FakeQuantize };

/** A convolution, with the batch norm and the ReLU that come after it in their parent. */
export interface Fusion {
  conv: Convolution;
  bn?: BatchNorm;
  relu?: Module;
  /** The batch norm is a subclass whose own `forward` must run. */
  keepsBnForward: boolean;
  /** How many of `bn` and `relu` really take the one before's output; known after a forward pass. */
  confirmed?: number;
}

/** The block's modules after its convolution. */
export function followersOf({ bn, relu }: Fusion): Module[] {
  return [bn, relu].filter((module) => module !== undefined);
}

/** The module whose output is the block's. */
export function lastOf(fusion: Fusion): Module {
  return [fusion.conv, ...followersOf(fusion)][fusion.confirmed ?? 0];
}

/**
 * What to run a fused convolution with. Deployed, its weight is `w * s` for the batch norm's
 * `s = gamma / sqrt(var + eps)`, so that is what is quantized (Jacob et al., 2018).
 *
 * While the batch norm still learns, the weight is `quantize(w * s) / s` and the batch norm runs as
 * usual. After that, the convolution takes its bias too, and the batch norm is `'absorbed'`.
 */
export function foldedMembers(
  fusion: Fusion,
  module: Module,
): Record<string, Tensor> | 'absorbed' | undefined {
  const { conv, bn } = fusion;
  const quantizer = conv.weight_fake_quant;
  if (!fusion.confirmed || !quantizer || !bn?.running_var || !bn.running_mean) return undefined;
  const absorbs = (!bn.training || bn.frozen) && !fusion.keepsBnForward;
  if (module !== conv) return module === bn && absorbs ? 'absorbed' : undefined;

  const { running_var: variance, running_mean: mean } = bn;
  return tidy((): Record<string, Tensor> => {
    const deviation = variance.add(bn.eps).sqrt();
    const factor = bn.weight ? bn.weight.div(deviation) : deviation.reciprocal();
    const rowFactor = factor.reshape(conv.weight.shape.map((size, dim) => (dim === 0 ? size : 1)));
    const weight = quantizer.forward(conv.weight.mul(rowFactor));
    if (absorbs) {
      const shift = (conv.bias ? conv.bias.sub(mean) : mean.neg()).mul(factor);
      return { weight, bias: bn.bias ? shift.add(bn.bias) : shift };
    }
    // Residual blocks often start with gamma = 0, which must not be divided by.
    const vanishes = rowFactor.abs().lt(1e-12);
    return { weight: where(vanishes, conv.weight, weight.div(rowFactor.maskedFill(vanishes, 1))) };
  });
}
