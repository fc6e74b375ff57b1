// TensorFlow.js, an optional peer dependency, and its tensors as ours.
import { createRequire } from 'node:module';
import path from 'node:path';
import type * as Tf from '@tensorflow/tfjs';
import { codeOf, InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { tensor } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** The program's own copy comes first: installed by path, this package may see another. */
function load(): typeof Tf {
  for (const place of [path.resolve(process.argv[1] ?? 'program.js'), import.meta.url]) {
    try {
      return createRequire(place)('@tensorflow/tfjs') as typeof Tf;
    } catch (error) {
      if (codeOf(error) !== 'MODULE_NOT_FOUND') throw error;
    }
  }
  throw new InputError('sparsetorch/tfjs needs TensorFlow.js. Run `npm install @tensorflow/tfjs`.');
}

/** TensorFlow.js itself. */
export const tf: typeof Tf = load();

/** A copy as one of our tensors. */
export function fromTf(source: Tf.Tensor): Tensor {
  return tensor(source.dataSync(), {
    shape: source.shape,
    dtype: source.dtype === 'int32' ? 'int64' : 'float32',
  });
}

/** From Keras's `[..., in, out]` to `[out, in, ...]`, which mask creators and convolutions take. */
export function fromKerasLayout(kernel: Tensor): Tensor {
  const { ndim } = kernel;
  return ndim < 2 ? kernel : kernel.permute(ndim - 1, ndim - 2, ...range(ndim - 2));
}

/** A mask `[out, in, ...]` as floats in Keras's layout. */
export function maskToTf(mask: Tensor): Tf.Tensor {
  return tidy(() => {
    const arranged = mask.ndim < 2 ? mask : mask.permute(...range(mask.ndim).slice(2), 1, 0);
    return [tf.tensor(arranged.to('float32').data() as Float32Array, [...arranged.shape])];
  })[0];
}

/** True for the name of a layer's weight matrix or kernel. */
export function isKernel(name: string): boolean {
  return /(^|[/_])kernel(_\d+)?(:0)?$/.test(name);
}

/** A model's layers, with nested models opened. */
export function leafLayers(layer: Tf.layers.Layer): Tf.layers.Layer[] {
  return layer instanceof tf.LayersModel ? layer.layers.flatMap(leafLayers) : [layer];
}
