import { InputError, isTensorError, messageOf } from '../../common/errors.js';
import { Module } from '../../nn/module.js';
import { Buffer, Parameter } from '../../nn/parameter.js';
import { quantizerMode } from '../../nn/quantizer-mode.js';
import { zeros } from '../../tensor/create.js';
import { isRecording } from '../../tensor/dispatch.js';
import type { DType } from '../../tensor/dtype.js';
import { isGradEnabled, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type QuantizationArgs, type QuantizationOptions, zeroPointDtype } from './args.js';
import { createObserver, type Observer } from './observers.js';
import {
  fakeQuantizeWith,
  globalScaleFor,
  largestMagnitude,
  type Qparams,
  qparamsFromRange,
  type Range,
} from './qparams.js';
import { importanceRange, minMaxRange } from './ranges.js';
import { slicingOf, slicingOver } from './slicing.js';

/** What a `FakeQuantize` is for. */
export interface FakeQuantizeOptions {
  /** An activation's scales must suit any batch; a weight's need not. `'activation'` by default. */
  role?: 'weight' | 'activation';
  /** What errors call it. */
  name?: string;
}

/**
 * Quantizes and dequantizes what passes through. It learns its range from its first input, and then
 * in training mode while `observerEnabled`; never from evaluation.
 */
export class FakeQuantize extends Module {
  // Empty until calibrated. Property names are state-dict names.
  scale: Buffer = new Buffer(zeros([0]));
  zero_point: Buffer;
  min_val: Buffer = new Buffer(zeros([0]));
  max_val: Buffer = new Buffer(zeros([0]));
  /** For `tensor_group` only. */
  global_scale: Buffer | null;
  observerEnabled: boolean = true;
  /** @internal The type that scales will be stored in, and so are rounded to. */
  scalePrecision: DType = 'float32';
  /** @internal It came with the checkpoint that a one-shot run started from. */
  isInherited: boolean = false;

  readonly args: QuantizationArgs;
  readonly role: 'weight' | 'activation';
  readonly name: string;
  private readonly observer: Observer;

  constructor(
    args: QuantizationOptions = {},
    { role = 'activation', name = 'a tensor' }: FakeQuantizeOptions = {},
  ) {
    super();
    this.role = role;
    this.name = name;
    this.observer = this.naming(() => createObserver(args));
    this.args = this.observer.args;
    this.zero_point = new Buffer(zeros([0], { dtype: zeroPointDtype(this.args) }));
    const { strategy, dynamic } = this.args;
    this.global_scale = strategy === 'tensor_group' ? new Buffer(zeros([0])) : null;
    if (role === 'activation' && !dynamic && ['token', 'channel', 'block'].includes(strategy)) {
      throw new InputError(
        `Cannot quantize ${name}: for activations, the strategy '${strategy}' needs 'dynamic: true'.`,
      );
    }
  }

  /** @internal */
  override get isInternal(): boolean {
    return true;
  }

  /** @internal */
  override get isQuantizer(): boolean {
    return true;
  }

  /** @internal */
  override isResizable(): boolean {
    return true;
  }

  get isCalibrated(): boolean {
    return this.args.dynamic === true || this.scale.numel() > 0;
  }

  protected naming<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      if (!(error instanceof InputError) && !isTensorError(error)) throw error;
      throw new InputError(`Cannot quantize ${this.name}: ${messageOf(error).replace(/^\w+: /, '')}`);
    }
  }

  /** @internal Raises now what quantizing such a tensor would raise later. */
  checkShape(tensor: Tensor): void {
    this.naming(() => slicingOf(tensor.shape, this.args));
  }

  /** @internal The same for activations with this last dimension. */
  checkWidth(width: number): void {
    this.naming(() => slicingOf([1, width], this.args));
  }

  private measure(input: Tensor, importance?: Tensor): Range {
    const { args, observer } = this;
    if (args.perHead) return observer.measure(input, slicingOver(input.shape, [0, 1, 3]));
    if (importance && args.byImportance) return importanceRange(input, importance, args);
    const slicing = slicingOf(input.shape, args.dynamic ? { ...args, strategy: 'tensor' } : args);
    if (this.role === 'weight' || args.dynamic || args.groupSize === undefined) {
      return observer.measure(input, slicing);
    }
    // A group of columns has one scale for all rows of all batches.
    const groups = input.reshape(-1, input.size(-1) / args.groupSize, args.groupSize);
    return observer.measure(groups, slicingOver(groups.shape, [0, 2]));
  }

  /** Learns from `input` whatever the mode. */
  observe(input: Tensor): void {
    // A weight is one tensor that changes, so its old extremes say nothing.
    const forgets =
      this.min_val.numel() === 0 || (this.role === 'weight' && this.args.observer === 'static_minmax');
    this.learn(input, forgets);
  }

  /** @internal Learns from `input` alone. `magnitude` sets the global scale, for tensors that share one. `importance` is each column's. */
  observeAnew(input: Tensor, magnitude?: Tensor, importance?: Tensor): void {
    this.learn(input, true, magnitude, importance);
  }

  /** @internal A weight as it is to be stored. */
  rounded(weight: Tensor): Tensor {
    return fakeQuantizeWith(weight, this.qparamsFor(weight), this.args, true);
  }

  private learn(input: Tensor, forgets: boolean, magnitude?: Tensor, importance?: Tensor): void {
    if (input.numel() === 0 || this.args.dynamic === true) return;
    untracked(() => {
      const measured = this.naming(() => this.measure(input, importance));
      this.adoptRange(
        forgets ? measured : this.observer.merge({ min: this.min_val, max: this.max_val }, measured),
        magnitude,
      );
    });
  }

  /** @internal */
  adoptRange(range: Range, magnitude?: Tensor): void {
    untracked(() => {
      // Replaced, not overwritten: an earlier call in this step may still need the old values.
      this.min_val.become(range.min);
      this.max_val.become(range.max);
      const globalScale = this.global_scale
        ? globalScaleFor(magnitude ?? largestMagnitude(range).max(), this.args)
        : undefined;
      const { scale, zeroPoint } = qparamsFromRange(range, this.args, globalScale);
      const precision = this.args.scaleDtype ? 'float32' : this.scalePrecision;
      const stored =
        precision === 'float32'
          ? scale
          : scale
              .clamp(precision === 'float16' ? 2 ** -24 : 0)
              .to(precision)
              .to('float32');
      this.assign({ scale: stored, zeroPoint, globalScale });
    });
  }

  private assign({ scale, zeroPoint, globalScale }: Qparams): void {
    this.scale.become(scale);
    this.zero_point.become(zeroPoint);
    if (globalScale) this.global_scale?.become(globalScale);
  }

  /** @internal Takes scales from a file, and keeps them. */
  fix(qparams: Qparams): void {
    this.assign(qparams);
    this.observerEnabled = false;
  }

  /** What it would quantize `input` with. */
  qparamsFor(input: Tensor): Qparams {
    const { args, scale, zero_point: zeroPoint } = this;
    if (!args.dynamic) return { scale, zeroPoint, globalScale: this.global_scale ?? undefined };
    return untracked(() => {
      const range = minMaxRange(input, slicingOf(input.shape, args));
      const isOwn = this.global_scale && args.dynamic === true;
      return qparamsFromRange(
        range,
        args,
        isOwn ? globalScaleFor(largestMagnitude(range).max(), args) : (this.global_scale ?? undefined),
      );
    });
  }

  forward(input: Tensor): Tensor {
    const mode = quantizerMode();
    if (mode === 'bypassed' || input.numel() === 0) return input;
    if (!this.isCalibrated && mode === 'strict') throw uncalibratedError([this]);
    if (!this.isCalibrated || (this.observerEnabled && (this.training || mode === 'calibrating'))) {
      this.observe(input);
    }
    const isSettled = !this.training && input instanceof Parameter && !isGradEnabled() && !isRecording();
    return isSettled ? this.remembered(input) : this.quantized(input);
  }

  private quantized(input: Tensor): Tensor {
    return this.naming(() => fakeQuantizeWith(input, this.qparamsFor(input), this.args));
  }

  /** In evaluation, a weight is quantized once for as long as it and the scales stay as they are. */
  private remembered(weight: Tensor): Tensor {
    this.scale.memo ??= {};
    const scales = this.scale.memo;
    const versions = [weight, ...this.buffers()].map((tensor) => tensor.version()).join();
    let memo = weight.memo as { scales: object; versions: string; values: Tensor } | undefined;
    if (memo?.scales !== scales || memo.versions !== versions) {
      const values = this.quantized(weight);
      // A weight that lies on its grid already, as a compressed one does, needs no second copy.
      const isOnGrid = weight.device !== 'meta' && values.equal(weight);
      memo = { scales, versions, values: isOnGrid ? weight : values.keep() };
      weight.memo = memo;
    }
    return memo.values.detach();
  }
}

/** Every quantizer of a model. */
export function quantizersIn(model: Module): FakeQuantize[] {
  return model.modules().filter((module) => module instanceof FakeQuantize);
}

/** The error for quantizers that have seen no data. */
export function uncalibratedError(quantizers: readonly FakeQuantize[]): InputError {
  const others = quantizers.length > 1 ? ` and ${quantizers.length - 1} more` : '';
  return new InputError(
    `There is no scale yet for ${quantizers[0].name}${others}. Train a step or pass calibration data first; ` +
      'or leave out layers that never run.',
  );
}
