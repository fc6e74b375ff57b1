import { InputError } from '../../common/errors.js';
import { checkOptions } from '../../common/objects.js';
import { validate } from '../../recipe/settings.js';
import { zeros } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import {
  type ObserverOptions,
  observerOptionsSchema,
  type QuantizationArgs,
  type QuantizationOptions,
  refuse,
  resolveArgs,
} from './args.js';
import { globalScaleFor, largestMagnitude, type Qparams, qparamsFromRange, type Range } from './qparams.js';
import { minMaxRange, mseRange } from './ranges.js';
import { type Slicing, slicingOf, slicingOver } from './slicing.js';

/** The options of one observation. */
export interface ObserveOptions {
  /** The dimensions that one scale covers, in place of the strategy's. */
  reduceDims?: readonly number[];
  /** Keeps the history of several tensors apart. */
  tensorId?: string | number;
  /** For `tensor_group`; by default the tensor's own. */
  globalScale?: Tensor;
}

/** Finds scales and zero points. A subclass says how to measure a tensor, and what to remember. */
export abstract class Observer {
  readonly args: QuantizationArgs;
  protected readonly options: Required<ObserverOptions>;
  private readonly history = new Map<ObserveOptions['tensorId'], Range>();

  constructor(args: QuantizationOptions = {}, options: ObserverOptions | undefined = undefined) {
    this.args = resolveArgs(args);
    this.options = validate(observerOptionsSchema, options ?? this.args.observerKwargs ?? {}, refuse);
  }

  /** @internal */
  measure(input: Tensor, slicing: Slicing): Range {
    return minMaxRange(input, slicing);
  }

  /** @internal */
  merge(_earlier: Range, measured: Range): Range {
    return measured;
  }

  protected slicing(input: Tensor, options: ObserveOptions): Slicing {
    checkOptions('An observer', options, ['reduceDims', 'tensorId', 'globalScale']);
    return options.reduceDims?.length
      ? slicingOver(input.shape, options.reduceDims)
      : slicingOf(input.shape, this.args);
  }

  /** Takes `input` into the remembered range, and returns that. An empty tensor changes nothing. */
  calculateUpdatedMinMax(input: Tensor, options: ObserveOptions = {}): Range {
    const slicing = this.slicing(input, options);
    const earlier = this.history.get(options.tensorId);
    if (input.numel() === 0) {
      return earlier ?? { min: zeros(slicing.scaleShape), max: zeros(slicing.scaleShape) };
    }
    // Tokens come and go, so there is nothing to remember of them.
    const remembers = earlier && this.args.strategy !== 'token';
    if (remembers && String(earlier.min.shape) !== String(slicing.scaleShape)) {
      throw new InputError(
        'This tensor has other slices than the one observed before. Give it a tensorId, or call reset().',
      );
    }
    const { min, max } = untracked(() => {
      const measured = this.measure(input, slicing);
      return remembers ? this.merge(earlier, measured) : measured;
    });
    this.history.set(options.tensorId, { min: min.detach().keep(), max: max.detach().keep() });
    return { min, max };
  }

  calculateQparams(input: Tensor, options: ObserveOptions = {}): Qparams {
    return untracked(() => {
      const range = this.calculateUpdatedMinMax(input, options);
      const needsGlobal = this.args.strategy === 'tensor_group' && !options.globalScale && input.numel() > 0;
      const globalScale = needsGlobal
        ? globalScaleFor(largestMagnitude(range).max(), this.args)
        : options.globalScale;
      return qparamsFromRange(range, this.args, globalScale);
    });
  }

  reset(): void {
    this.history.clear();
  }
}

function movingAverage(earlier: Range, measured: Range, share: number): Range {
  const move = (from: Tensor, to: Tensor): Tensor => from.add(to.sub(from).mul(share));
  return { min: move(earlier.min, measured.min), max: move(earlier.max, measured.max) };
}

class MemorylessMinMaxObserver extends Observer {}

/** The least and greatest value seen so far. */
export class MinMaxObserver extends Observer {
  /** @internal */
  override merge(earlier: Range, measured: Range): Range {
    return { min: earlier.min.minimum(measured.min), max: earlier.max.maximum(measured.max) };
  }
}

/** Takes the first range whole; each later one moves it by `averagingConstant` (0.01). */
export class MovingAverageMinMaxObserver extends Observer {
  /** @internal */
  override merge(earlier: Range, measured: Range): Range {
    return movingAverage(earlier, measured, this.options.averagingConstant);
  }
}

/**
 * Shrinks each slice's range by `1 - i / grid` (100) for i below `maxshrink` (0.2) `* grid`, and keeps
 * the one with the least sum of `|error|^norm` (2.4). Stops after `patience` (5) steps that help no slice.
 */
export class MemorylessMSEObserver extends Observer {
  /** @internal */
  override measure(input: Tensor, slicing: Slicing): Range {
    return mseRange(input, slicing, this.args, this.options);
  }

  /** The search alone: it neither uses nor changes what is remembered. */
  calculateMseMinMax(input: Tensor, options: ObserveOptions = {}): Range {
    return untracked(() => this.measure(input, this.slicing(input, options)));
  }
}

/** The MSE search, averaged over calls as `MovingAverageMinMaxObserver` averages. */
export class MovingAverageMSEObserver extends MemorylessMSEObserver {
  /** @internal */
  override merge(earlier: Range, measured: Range): Range {
    return movingAverage(earlier, measured, this.options.averagingConstant);
  }
}

/** Under llm-compressor's names. */
const OBSERVERS: Record<QuantizationArgs['observer'], new (args: QuantizationOptions) => Observer> = {
  static_minmax: MinMaxObserver,
  memoryless_minmax: MemorylessMinMaxObserver,
  minmax: MovingAverageMinMaxObserver,
  memoryless_mse: MemorylessMSEObserver,
  mse: MovingAverageMSEObserver,
};

/** The observer that `args.observer` names. */
export function createObserver(args: QuantizationOptions): Observer {
  return new OBSERVERS[resolveArgs(args).observer](args);
}
