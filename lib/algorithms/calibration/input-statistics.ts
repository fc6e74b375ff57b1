import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import { full, ones, zeros } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding, tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { factorOfInverse, timesTransposed, transposed } from './factoring.js';

/** Symmetric products are done in panels of this width, below the diagonal only. */
const PANEL = 192;
const ROWS_AT_ONCE = 1024;
const DAMPENING_ATTEMPTS = 6;

function panels(size: number): [start: number, end: number][] {
  const width = Math.max(PANEL, Math.ceil(size / 16));
  return Array.from({ length: Math.ceil(size / width) }, (_, index) => [
    index * width,
    Math.min(size, (index + 1) * width),
  ]);
}

/** Sums over the rows that a linear layer takes in. */
export class InputStatistics {
  count: number = 0;
  readonly min: Tensor;
  readonly max: Tensor;
  readonly sumOfMagnitudes: Tensor;
  readonly sumOfSquares: Tensor;
  /** `X^T X`, whole below the diagonal. */
  private readonly gram: Tensor | undefined;
  private readonly factors = new Map<string, { factor: Tensor; order: Tensor | undefined }>();

  constructor(
    readonly width: number,
    private readonly wanted: { gram?: boolean; channels?: boolean },
  ) {
    this.min = full([width], Infinity).keep();
    this.max = full([width], -Infinity).keep();
    this.sumOfMagnitudes = full([width], 0).keep();
    this.sumOfSquares = full([width], 0).keep();
    this.gram = wanted.gram ? zeros([width, width]).keep() : undefined;
  }

  add(input: Tensor): void {
    const rows = input.reshape(-1, this.width).to('float32');
    if (rows.numel() === 0) return;
    this.count += rows.size(0);
    if (this.wanted.channels) {
      const magnitudes = rows.abs();
      this.min.copy_(this.min.minimum(rows.amin(0)));
      this.max.copy_(this.max.maximum(rows.amax(0)));
      this.sumOfMagnitudes.add_(magnitudes.sum(0));
      this.sumOfSquares.add_(magnitudes.mul_(magnitudes).sum(0));
    }
    const { gram } = this;
    if (!gram) return;
    // A run of rows stays in the cache while all panels use it.
    for (const run of rows.split(ROWS_AT_ONCE)) {
      discarding(() => {
        const columns = transposed(run);
        for (const [start, end] of panels(this.width)) {
          gram
            .slice(0, start, end)
            .slice(1, 0, end)
            .add_(timesTransposed(columns.slice(0, start, end), columns.slice(0, 0, end)));
        }
      });
    }
  }

  /** Each input's sum of squares; all ones if there were none. */
  get importance(): Tensor {
    if (this.count === 0) return ones([this.width]);
    return this.gram ? call('diagonal', this.gram).clone() : this.sumOfSquares;
  }

  private get lower(): Tensor {
    return present(this.gram).tril();
  }

  /** Returns a function from a change of weights `[out, in]` to the sum of the outputs' squared changes. */
  outputError(): (change: Tensor) => number {
    const doubled = this.lower.add(this.lower.tril(-1));
    return (change) =>
      panels(this.width).reduce((total, [start, end]) => {
        const products = timesTransposed(
          change.slice(1, 0, end),
          doubled.slice(0, start, end).slice(1, 0, end),
        );
        return (
          total +
          products
            .mul_(change.slice(1, start, end))
            .sum()
            .item()
        );
      }, 0);
  }

  /**
   * The upper Cholesky factor of the damped Hessian's inverse, with the inputs in `order`: by falling
   * activation, if asked. Where the Hessian is singular, the dampening grows tenfold until it is not.
   */
  inverseFactor(dampening: number, byActivation: boolean): { factor: Tensor; order: Tensor | undefined } {
    const key = `${dampening} ${byActivation}`;
    const found = this.factors.get(key) ?? tidy(() => this.factorize(dampening, byActivation));
    this.factors.set(key, { factor: found.factor.keep(), order: found.order?.keep() });
    return found;
  }

  private factorize(dampening: number, byActivation: boolean): { factor: Tensor; order: Tensor | undefined } {
    let hessian = transposed(present(this.gram).tril(-1)).add_(this.lower);
    const diagonal = call('diagonal', hessian);
    const mean = diagonal.mean().item();
    if (!Number.isFinite(mean)) {
      throw new InputError('its calibration inputs hold NaN or infinity. Check the model and the data.');
    }
    const order = byActivation ? diagonal.sort({ descending: true }).indices : undefined;
    // An input that was always 0 is then simply rounded.
    diagonal.maskedFill_(diagonal.eq(0), mean || 1);
    if (order) hessian = transposed(hessian.indexSelect(0, order)).indexSelect(0, order);
    const damped = call('diagonal', hessian.div_(mean || 1));
    const undamped = damped.clone();
    let share = dampening;
    for (let attempt = 0; attempt < DAMPENING_ATTEMPTS; attempt++) {
      if (attempt > 0) share = Math.max(10 * share, 1e-3);
      damped.copy_(undamped.add(share));
      const factor = factorOfInverse(hessian);
      if (factor) return { factor, order };
    }
    throw new InputError("its inputs' Hessian cannot be inverted. Use more calibration data.");
  }
}

/** Statistics for each layer. Layers that take the very same tensor, as q, k and v do, share theirs. */
export class StatisticsByLayer {
  private readonly byLayer = new Map<Module, InputStatistics>();
  private readonly byInput = new WeakMap<Tensor, InputStatistics>();

  constructor(private readonly wanted: ConstructorParameters<typeof InputStatistics>[1]) {}

  see(layer: Module, input: Tensor): void {
    const known = this.byInput.get(input);
    const statistics = this.byLayer.get(layer) ?? known ?? new InputStatistics(input.size(-1), this.wanted);
    this.byLayer.set(layer, statistics);
    if (known !== statistics) statistics.add(input);
    this.byInput.set(input, statistics);
  }

  /** Empty ones for a layer that never ran. */
  of(layer: Module & { weight: Tensor }): InputStatistics {
    return this.byLayer.get(layer) ?? new InputStatistics(layer.weight.size(1), this.wanted);
  }
}
