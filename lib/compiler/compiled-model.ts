import { sparsityOf } from '../algorithms/pruning/masks.js';
import { describeValue, warn } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { defaultDynamicAxes } from '../graph/capture.js';
import { CaptureError, leavesOf } from '../graph/graph.js';
import { TextModel } from '../models/encoders/text-model.js';
import { hasOwnForward } from '../nn/hooks.js';
import { type Inputs, mapInputs, runModel } from '../nn/inputs.js';
import { inEvalMode, Module } from '../nn/module.js';
import { tidy, untracked } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import type { CompiledLayer } from './packing.js';
import { type Plan, planFor } from './plan.js';

/** Each holds packed weights of its own; inputs of further kinds go through the plain model. */
const MOST_PLANS = 8;
const WORTHWHILE_PADDING = 0.2;

const isTensor = (value: unknown): value is Tensor => value instanceof Tensor;

function asInputs(args: readonly unknown[]): Inputs | undefined {
  if (args.length > 0 && args.every(isTensor)) return args;
  return args.length === 1 && isPlainObject(args[0]) && Object.values(args[0]).every(isTensor)
    ? (args[0] as Inputs)
    : undefined;
}

/** An inference-only copy of a model. See `compile`. */
export class CompiledModel<Model extends Module = Module> {
  /** By the kind of input; `null` where none could be made. */
  private readonly plans = new Map<string, Plan | null>();
  private queue: Promise<unknown> = Promise.resolve();
  private hasWarned = false;

  /** @internal Takes the model itself. */
  constructor(private readonly model: Module) {}

  /** The kernel of each Linear and convolution, once the model has run. */
  get layers(): readonly CompiledLayer[] {
    return [...this.plans.values()].find(Boolean)?.layers ?? [];
  }

  private cached(key: string, make: () => Plan | null): Plan | null {
    if (!this.plans.has(key) && this.plans.size < MOST_PLANS) this.plans.set(key, make());
    return this.plans.get(key) ?? null;
  }

  /** One plan for all batch sizes and lengths if the model allows; else one for these very shapes. */
  private planOf(inputs: Inputs): Plan | null {
    const leaves = leavesOf(inputs, isTensor);
    const tensors = leaves.map(([, tensor]) => tensor);
    if (tensors.some((tensor) => tensor.numel() === 0)) return null;
    const axes = defaultDynamicAxes(tensors);
    const keyOf = (isFree: (index: number, axis: number) => boolean): string =>
      JSON.stringify(
        leaves.map(([path, { dtype, device, shape }], index) => [
          path,
          dtype,
          device,
          shape.map((size, axis) => (isFree(index, axis) ? null : size)),
        ]),
      );
    const attempt = (make: () => Plan, onRefusal?: (error: Error) => void): Plan | null => {
      try {
        return tidy(make);
      } catch (error) {
        if (onRefusal && !(error instanceof CaptureError)) throw error;
        onRefusal?.(error as Error);
        return null;
      }
    };
    const general = keyOf((index, axis) => axis in axes[index]);
    const plan = this.cached(general, () => {
      let index = 0;
      const firstExample = (): Inputs =>
        mapInputs(inputs, (input) => (0 in axes[index++] ? input.narrow(0, 0, 1) : input));
      return attempt(() => planFor(this.model, firstExample(), axes));
    });
    if (plan) return plan;
    try {
      return this.cached(`exact ${keyOf(() => false)}`, () =>
        attempt(
          () => planFor(this.model, inputs, []),
          (error) => this.warnOnce(error),
        ),
      );
    } catch (error) {
      // The model itself refuses these inputs, which says nothing of others of their kind.
      this.plans.delete(general);
      throw error;
    }
  }

  private warnOnce({ message }: Error): void {
    if (!this.hasWarned) warn(`compile() runs this model as it is: ${message}`);
    this.hasWarned = true;
  }

  private runPlain(args: readonly unknown[]): ReturnType<Model['forward']> {
    return untracked(() => [
      inEvalMode(this.model, () => runModel(this.model, args as Tensor[])),
    ])[0] as ReturnType<Model['forward']>;
  }

  private prepare(args: readonly unknown[]): [Plan, Tensor[]] | undefined {
    const inputs = asInputs(args);
    const plan = inputs && this.planOf(inputs);
    return plan ? [plan, leavesOf(inputs, isTensor).map(([, tensor]) => tensor)] : undefined;
  }

  /** A plain text classifier leaves padding out, which can save more than a dense plan does. */
  private skipsMoreThan({ layers }: Plan, inputs: unknown): boolean {
    const mask = (inputs as { attention_mask?: Tensor }).attention_mask;
    const isClassifier = this.model instanceof TextModel && this.model.task === 'text-classification';
    if (!mask || !isClassifier || layers.some(({ kernel }) => kernel !== 'dense fp32')) return false;
    return sparsityOf(mask) > WORTHWHILE_PADDING;
  }

  /** The first call with each kind of input compiles. */
  forward(...args: Parameters<Model['forward']>): ReturnType<Model['forward']> {
    const [plan, tensors = []] = this.prepare(args) ?? [];
    try {
      if (plan && !this.skipsMoreThan(plan, args[0]))
        return plan.program.run(tensors) as ReturnType<Model['forward']>;
    } catch {
      // The plain model has the better message, or can take what the kernels cannot.
    }
    return this.runPlain(args);
  }

  /** `forward` off the main thread. Calls run one after another, since each uses every core. */
  async forwardAsync(...args: Parameters<Model['forward']>): Promise<ReturnType<Model['forward']>> {
    // Handles of its own, in case the caller frees its tensors before their turn.
    const inputs = asInputs(args);
    const kept = inputs && mapInputs(inputs, (input) => input.detach().keep());
    const own = !kept ? args : Array.isArray(kept) ? (kept as Tensor[]) : [kept];
    const [plan, tensors = []] = this.prepare(own) ?? [];
    if (!plan) return this.runPlain(own);
    const result = this.queue.then(() => plan.program.start(tensors)).catch(() => this.runPlain(own));
    this.queue = result.catch(() => undefined);
    return (await result) as ReturnType<Model['forward']>;
  }
}

function canBeCopied(module: Module): boolean {
  let type = module.constructor;
  while (type !== Module && !String(type).includes('this.#'))
    type = Object.getPrototypeOf(type) as typeof type;
  return type === Module && !hasOwnForward(module);
}

/**
 * An inference-only copy of `model` that skips pruned weights, computes quantized layers in integers,
 * and fuses what follows each layer. Compile again after `model` changes.
 */
export function compile<Model extends Module>(model: Model): CompiledModel<Model> {
  if (!(model instanceof Module))
    throw new TypeError(`compile takes an nn.Module, but got ${describeValue(model)}.`);
  return new CompiledModel(model.modules().every(canBeCopied) ? model.clone().eval() : model);
}
