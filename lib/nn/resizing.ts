import type { Dims } from '../tensor/arithmetic.js';
import type { Tensor } from '../tensor/tensor.js';
import * as F from './functional.js';
import { Module } from './module.js';

/** The largest value of each window of `[N, C, H, W]`. */
export class MaxPool2d extends Module {
  constructor(
    readonly kernelSize: Dims,
    readonly options: F.PoolOptions & { dilation?: Dims } = {},
  ) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.maxPool2d(input, this.kernelSize, this.options);
  }
}

/** The mean of each window of `[N, C, H, W]`. */
export class AvgPool2d extends Module {
  constructor(
    readonly kernelSize: Dims,
    readonly options: F.PoolOptions & { countIncludePad?: boolean } = {},
  ) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.avgPool2d(input, this.kernelSize, this.options);
  }
}

/** Averages `[N, C, H, W]` down to a fixed height and width. */
export class AdaptiveAvgPool2d extends Module {
  constructor(readonly outputSize: Dims) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.adaptiveAvgPool2d(input, this.outputSize);
  }
}

/** Resizes `[N, C, H, W]`. */
export class Upsample extends Module {
  constructor(readonly options: F.InterpolateOptions) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.interpolate(input, this.options);
  }
}

/** Merges a run of dimensions; by default all but the batch. */
export class Flatten extends Module {
  constructor(
    readonly startDim: number = 1,
    readonly endDim: number = -1,
  ) {
    super();
  }

  forward(input: Tensor): Tensor {
    return input.flatten(this.startDim, this.endDim);
  }
}
