// Initialisers. Each fills a tensor in place, outside autograd, as torch.nn.init's of that name does.
import { product } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import { noGrad } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

interface KaimingOptions {
  /** The negative slope of the rectifier that follows; 0 for ReLU. */
  a?: number;
  mode?: 'fan_in' | 'fan_out';
}

function fans({ shape }: Tensor): { fan_in: number; fan_out: number } {
  if (shape.length < 2) throw new RangeError('Fan-in and fan-out need a tensor of two or more dimensions.');
  const kernel = product(shape.slice(2));
  return { fan_in: shape[1] * kernel, fan_out: shape[0] * kernel };
}

function kaimingStd(tensor: Tensor, options: KaimingOptions): number {
  checkOptions('Kaiming initialisation', options, ['a', 'mode']);
  const { a = 0, mode = 'fan_in' } = options;
  return Math.sqrt(2 / (1 + a * a) / fans(tensor)[mode]);
}

/** Every element is `value`. */
export function constant_(tensor: Tensor, value: number): Tensor {
  return noGrad(() => tensor.fill_(value));
}

/** Uniform in `[from, to)`. */
export function uniform_(tensor: Tensor, from: number = 0, to: number = 1): Tensor {
  return noGrad(() => tensor.uniform_(from, to));
}

/** Normal, with this mean and standard deviation. */
export function normal_(tensor: Tensor, mean: number = 0, std: number = 1): Tensor {
  return noGrad(() => tensor.normal_(mean, std));
}

/** Uniform within `gain * sqrt(6 / (fan-in + fan-out))` (Glorot and Bengio, 2010). */
export function xavierUniform_(tensor: Tensor, gain: number = 1): Tensor {
  const { fan_in, fan_out } = fans(tensor);
  const bound = gain * Math.sqrt(6 / (fan_in + fan_out));
  return uniform_(tensor, -bound, bound);
}

/** Uniform within `sqrt(6 / ((1 + a^2) * fan))` (He et al., 2015). `a` 0, `mode` `'fan_in'`. */
export function kaimingUniform_(tensor: Tensor, options: KaimingOptions = {}): Tensor {
  const bound = Math.sqrt(3) * kaimingStd(tensor, options);
  return uniform_(tensor, -bound, bound);
}

/** Normal, with a deviation of `sqrt(2 / ((1 + a^2) * fan))`. `a` 0, `mode` `'fan_in'`. */
export function kaimingNormal_(tensor: Tensor, options: KaimingOptions = {}): Tensor {
  return normal_(tensor, 0, kaimingStd(tensor, options));
}
