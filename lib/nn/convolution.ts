import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import type { Dims } from '../tensor/arithmetic.js';
import type { Tensor } from '../tensor/tensor.js';
import * as F from './functional.js';
import { Module } from './module.js';
import type { Parameter } from './parameter.js';
import { PLACEMENT, type Placement, weightAndBias } from './weights.js';

type LayerOptions<Geometry> = Geometry & Placement & { bias?: boolean };

const OPTION_NAMES = ['stride', 'padding', 'dilation', 'groups', 'bias', ...PLACEMENT];

/** The weight is `[out, in / groups, ...kernel]`; when transposed, `[in, out / groups, ...kernel]`. */
abstract class ConvNd<Geometry extends F.ConvOptions = F.ConvOptions> extends Module {
  weight: Parameter;
  bias: Parameter | null;
  /** Stride, padding, dilation and groups, as given. */
  readonly geometry: Geometry;

  protected constructor(
    { dims, transposed = false }: { dims: number; transposed?: boolean },
    readonly inChannels: number,
    readonly outChannels: number,
    kernelSize: Dims,
    options: LayerOptions<Geometry>,
  ) {
    super();
    const name = new.target.name;
    checkOptions(name, options, transposed ? [...OPTION_NAMES, 'outputPadding'] : OPTION_NAMES);
    const { bias, dtype, device, ...geometry } = options;
    const { groups = 1 } = options;
    if (inChannels % groups !== 0 || outChannels % groups !== 0) {
      throw new InputError(
        `${name}: groups (${groups}) must divide both ${inChannels} and ${outChannels} channels.`,
      );
    }
    const kernel = typeof kernelSize === 'number' ? new Array<number>(dims).fill(kernelSize) : kernelSize;
    if (kernel?.length !== dims) {
      throw new InputError(`${name}: the kernel size must be a number, or ${dims} of them.`);
    }
    const channels = transposed ? [inChannels, outChannels / groups] : [outChannels, inChannels / groups];
    [this.weight, this.bias] = weightAndBias([...channels, ...kernel], outChannels, { bias, dtype, device });
    this.geometry = geometry as Geometry;
  }
}

/** Convolution over `[N, C, L]`. */
export class Conv1d extends ConvNd {
  constructor(
    inChannels: number,
    outChannels: number,
    kernelSize: Dims,
    options: LayerOptions<F.ConvOptions> = {},
  ) {
    super({ dims: 1 }, inChannels, outChannels, kernelSize, options);
  }

  forward(input: Tensor): Tensor {
    return F.conv1d(input, this.weight, this.bias, this.geometry);
  }
}

/** Convolution over `[N, C, H, W]`. By default: stride 1, no padding, one group, a bias. */
export class Conv2d extends ConvNd {
  constructor(
    inChannels: number,
    outChannels: number,
    kernelSize: Dims,
    options: LayerOptions<F.ConvOptions> = {},
  ) {
    super({ dims: 2 }, inChannels, outChannels, kernelSize, options);
  }

  forward(input: Tensor): Tensor {
    return F.conv2d(input, this.weight, this.bias, this.geometry);
  }
}

/** Convolution over `[N, C, D, H, W]`. */
export class Conv3d extends ConvNd {
  constructor(
    inChannels: number,
    outChannels: number,
    kernelSize: Dims,
    options: LayerOptions<F.ConvOptions> = {},
  ) {
    super({ dims: 3 }, inChannels, outChannels, kernelSize, options);
  }

  forward(input: Tensor): Tensor {
    return F.conv3d(input, this.weight, this.bias, this.geometry);
  }
}

/** The gradient of `Conv2d` with respect to its input, as a layer that upsamples. */
export class ConvTranspose2d extends ConvNd<F.ConvTransposeOptions> {
  constructor(
    inChannels: number,
    outChannels: number,
    kernelSize: Dims,
    options: LayerOptions<F.ConvTransposeOptions> = {},
  ) {
    super({ dims: 2, transposed: true }, inChannels, outChannels, kernelSize, options);
  }

  forward(input: Tensor): Tensor {
    return F.convTranspose2d(input, this.weight, this.bias, this.geometry);
  }
}
