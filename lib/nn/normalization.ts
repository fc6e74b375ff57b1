import { InputError } from '../common/errors.js';
import { checkOptions, toList } from '../common/objects.js';
import type { Dims } from '../tensor/arithmetic.js';
import { full, zeros } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import * as F from './functional.js';
import { Module } from './module.js';
import { Buffer, type Parameter } from './parameter.js';
import { constantParameter, PLACEMENT, type Placement } from './weights.js';

/** By default a batch norm has a weight and a bias, and tracks running statistics. */
export interface BatchNormOptions extends Placement {
  eps?: number;
  /** The new batch's share of the running statistics; `null` averages all batches equally. */
  momentum?: number | null;
  affine?: boolean;
  trackRunningStats?: boolean;
}

/**
 * `(x - mean) / sqrt(var + eps) * weight + bias` for each channel: by the batch's statistics in
 * training, by the running ones in eval mode. `eps` 1e-5, `momentum` 0.1.
 */
export abstract class BatchNorm extends Module {
  weight: Parameter | null;
  bias: Parameter | null;
  // PyTorch's spelling, because property names are state-dict names.
  running_mean: Buffer | null = null;
  running_var: Buffer | null = null;
  num_batches_tracked: Buffer | null = null;
  eps: number;
  momentum: number | null;
  /** Uses the running statistics in training too, and leaves them as they are. */
  frozen: boolean = false;

  protected abstract readonly inputRanks: readonly number[];

  constructor(
    readonly numFeatures: number,
    options: BatchNormOptions = {},
  ) {
    super();
    checkOptions(new.target.name, options, ['eps', 'momentum', 'affine', 'trackRunningStats', ...PLACEMENT]);
    const { eps = 1e-5, momentum = 0.1, affine = true, trackRunningStats = true, ...placement } = options;
    this.eps = eps;
    this.momentum = momentum;
    this.weight = affine ? constantParameter([numFeatures], 1, placement) : null;
    this.bias = affine ? constantParameter([numFeatures], 0, placement) : null;
    if (!trackRunningStats) return;
    this.running_mean = new Buffer(full([numFeatures], 0, placement));
    this.running_var = new Buffer(full([numFeatures], 1, placement));
    this.num_batches_tracked = new Buffer(zeros([], { ...placement, dtype: 'int64' }));
  }

  forward(input: Tensor): Tensor {
    if (!this.inputRanks.includes(input.ndim)) {
      throw new InputError(
        `${this.constructor.name} takes ${this.inputRanks.join('-D or ')}-D input, but got ${String(input)}.`,
      );
    }
    const learns = this.training && !this.frozen;
    const batches = learns ? this.num_batches_tracked?.add_(1) : undefined;
    return F.batchNorm(input, this.running_mean, this.running_var, {
      weight: this.weight,
      bias: this.bias,
      training: learns || !this.running_mean,
      momentum: this.momentum ?? (batches ? 1 / batches.item() : 0),
      eps: this.eps,
    });
  }
}

/** Batch norm over `[N, C]` or `[N, C, L]`. */
export class BatchNorm1d extends BatchNorm {
  protected readonly inputRanks: readonly number[] = [2, 3];
}

/** Batch norm over `[N, C, H, W]`. */
export class BatchNorm2d extends BatchNorm {
  protected readonly inputRanks: readonly number[] = [4];
}

/** Batch norm over `[N, C, D, H, W]`. */
export class BatchNorm3d extends BatchNorm {
  protected readonly inputRanks: readonly number[] = [5];
}

/** `(x - mean) / sqrt(var + eps) * weight + bias` over the last dimensions. `eps` 1e-5. */
export class LayerNorm extends Module {
  weight: Parameter | null;
  bias: Parameter | null;
  eps: number;

  constructor(
    readonly normalizedShape: Dims,
    options: Placement & { eps?: number; elementwiseAffine?: boolean; bias?: boolean } = {},
  ) {
    super();
    checkOptions('LayerNorm', options, ['eps', 'elementwiseAffine', 'bias', ...PLACEMENT]);
    const { eps = 1e-5, elementwiseAffine = true, bias = true } = options;
    this.weight = elementwiseAffine ? constantParameter(toList(normalizedShape), 1, options) : null;
    this.bias = elementwiseAffine && bias ? constantParameter(toList(normalizedShape), 0, options) : null;
    this.eps = eps;
  }

  forward(input: Tensor): Tensor {
    return F.layerNorm(input, this.normalizedShape, { weight: this.weight, bias: this.bias, eps: this.eps });
  }
}

/** `x / sqrt(mean(x^2) + eps) * weight` over the last dimensions. `eps` is the dtype's by default. */
export class RMSNorm extends Module {
  weight: Parameter | null;
  eps: number | undefined;

  constructor(
    readonly normalizedShape: Dims,
    options: Placement & { eps?: number; elementwiseAffine?: boolean } = {},
  ) {
    super();
    checkOptions('RMSNorm', options, ['eps', 'elementwiseAffine', ...PLACEMENT]);
    this.weight =
      (options.elementwiseAffine ?? true) ? constantParameter(toList(normalizedShape), 1, options) : null;
    this.eps = options.eps;
  }

  forward(input: Tensor): Tensor {
    return F.rmsNorm(input, this.normalizedShape, { weight: this.weight, eps: this.eps });
  }
}

/** Normalises each sample's groups of channels in `[N, C, ...]`. `eps` 1e-5. */
export class GroupNorm extends Module {
  weight: Parameter | null;
  bias: Parameter | null;
  eps: number;

  constructor(
    readonly numGroups: number,
    readonly numChannels: number,
    options: Placement & { eps?: number; affine?: boolean } = {},
  ) {
    super();
    checkOptions('GroupNorm', options, ['eps', 'affine', ...PLACEMENT]);
    if (numChannels % numGroups !== 0) {
      throw new InputError(`GroupNorm: ${numGroups} groups do not divide ${numChannels} channels.`);
    }
    const { eps = 1e-5, affine = true } = options;
    this.weight = affine ? constantParameter([numChannels], 1, options) : null;
    this.bias = affine ? constantParameter([numChannels], 0, options) : null;
    this.eps = eps;
  }

  forward(input: Tensor): Tensor {
    return F.groupNorm(input, this.numGroups, { weight: this.weight, bias: this.bias, eps: this.eps });
  }
}
