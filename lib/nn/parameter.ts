import { describeValue } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { isFloat } from '../tensor/dtype.js';
import { type Handle, native } from '../tensor/native.js';
import { tidy } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';

/** A new handle to `source`'s data, without gaps or overlaps: fused optimizers walk flat memory. */
function denseHandle(source: Tensor): Handle {
  if (!(source instanceof Tensor)) {
    throw new TypeError(`Expected a Tensor, but got ${describeValue(source)}.`);
  }
  return tidy(() => native().detach((source.isDense() ? source : source.clone()).handle));
}

/** A tensor that a module trains. It shares `data`'s storage, and no `tidy` scope frees it. */
export class Parameter extends Tensor {
  /** Keeps a plain Tensor from passing for a Parameter in TypeScript. */
  declare private readonly parameterBrand: never;

  constructor(data: Tensor, options: { requiresGrad?: boolean } = {}) {
    checkOptions('Parameter', options, ['requiresGrad']);
    super(denseHandle(data));
    this.keep().requiresGrad = options.requiresGrad ?? isFloat(data.dtype);
  }
}

/** A module's state that is not trained. It is in the state dict unless `persistent` is false. */
export class Buffer extends Tensor {
  readonly persistent: boolean;

  constructor(data: Tensor, options: { persistent?: boolean } = {}) {
    checkOptions('Buffer', options, ['persistent']);
    super(denseHandle(data));
    this.persistent = options.persistent ?? true;
    this.keep();
  }
}
