import { InputError } from '../../common/errors.js';
import { Buffer } from '../../nn/parameter.js';
import { quantizerMode } from '../../nn/quantizer-mode.js';
import { ones, zeros } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type QuantizationOptions, resolveArgs } from './args.js';
import { FakeQuantize, type FakeQuantizeOptions } from './fake-quantize.js';
import { GGML_TYPES, type GgmlType, packBlocks, repackBlocks, unpackBlocks } from './ggml.js';
import { minMaxRange } from './ranges.js';
import { slicingOf } from './slicing.js';

/** Rounds a weight to the grids of one of llama.cpp's formats. */
export class GgmlQuantizer extends FakeQuantize {
  /** The weight's blocks when its grids were found. Their levels may be out of date. */
  blocks: Buffer = new Buffer(zeros([0], { dtype: 'uint8' }));
  /** The versions of the weight and the blocks at which the one lay on the other's grids. */
  private settledAt: string = '';

  constructor(
    readonly type: GgmlType,
    args: QuantizationOptions,
    options: FakeQuantizeOptions,
  ) {
    super(args, options);
    if (this.role !== 'weight') {
      throw new InputError(`Cannot quantize ${this.name}: ${type} is for weights only.`);
    }
  }

  override get isCalibrated(): boolean {
    return this.blocks.numel() > 0;
  }

  /** @internal */
  override checkShape({ shape }: Tensor): void {
    const { weights } = GGML_TYPES[this.type];
    if (shape.length === 2 && shape[1] % weights === 0) return;
    const remedy = shape[1] % 32 === 0 ? 'Give it Q4_0, Q4_1, Q5_0 or Q8_0' : 'Ignore this layer';
    throw new InputError(
      `Cannot quantize ${this.name}: ${this.type} needs a matrix whose columns are a multiple of ${weights}, but it is [${shape.join(', ')}]. ${remedy}.`,
    );
  }

  override observe(weight: Tensor): void {
    this.observeAnew(weight);
  }

  /** @internal */
  override observeAnew(weight: Tensor, _magnitude?: Tensor, importance?: Tensor): void {
    untracked(() => {
      // It refuses NaN.
      this.naming(() => minMaxRange(weight, slicingOf(weight.shape, resolveArgs())));
      const evenly = this.args.observer.endsWith('mse') ? ones([weight.size(1)]) : undefined;
      this.blocks.become(packBlocks(weight, this.type, importance ?? evenly));
    });
  }

  /** The weight as rows of blocks. */
  packed(weight: Tensor): Tensor {
    return repackBlocks(weight, this.type, this.blocks);
  }

  /** @internal */
  override rounded(weight: Tensor): Tensor {
    return unpackBlocks(this.packed(weight), this.type).to({ dtype: weight.dtype, device: weight.device });
  }

  override forward(weight: Tensor): Tensor {
    if (quantizerMode() === 'bypassed') return weight;
    if (!this.isCalibrated || (this.observerEnabled && this.training)) this.observe(weight);
    const versions = `${weight.version()} ${this.blocks.version()}`;
    if (!this.training && versions === this.settledAt) return weight;
    const change = untracked(() => this.rounded(weight).sub_(weight));
    if (!change.any().item()) this.settledAt = versions;
    return weight.add(change);
  }
}

/** The quantizer that these options describe. */
export function createQuantizer(args: QuantizationOptions, options: FakeQuantizeOptions): FakeQuantize {
  return args.ggmlType ? new GgmlQuantizer(args.ggmlType, args, options) : new FakeQuantize(args, options);
}
