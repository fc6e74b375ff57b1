import { sparsityOf } from '../algorithms/pruning/masks.js';
import { describeValue, InputError, messageOf, warn } from '../common/errors.js';
import { checkOptions, getOrAdd, isPlainObject, toList } from '../common/objects.js';
import { defaultDynamicAxes, type DynamicAxes } from '../graph/capture.js';
import { CaptureError, leavesOf } from '../graph/graph.js';
import { type Inputs, mapInputs } from '../nn/inputs.js';
import { inEvalMode, Module } from '../nn/module.js';
import { tidy, untrackedResult } from '../tensor/scope.js';
import { isTensor, type Tensor } from '../tensor/tensor.js';
import { type Plan, planFor } from './plan.js';
import type { CompiledLayer } from './sections.js';
import { Snapshot } from './snapshot.js';

/** Each holds packed weights of its own; inputs of further kinds go through the plain model. */
const MOST_PLANS = 8;
const WORTHWHILE_PADDING = 0.2;

/** The options of `compile`. */
export interface CompileOptions {
  /** Throws where the plain model would otherwise run in the compiled one's place. */
  strict?: boolean;
}

/** Why the plain model has to run. */
interface Fallback {
  cause: string;
}

function asInputs(args: readonly unknown[]): Inputs | undefined {
  if (args.length > 0 && args.every(isTensor)) return args;
  const [first] = args;
  return args.length === 1 && isTensorRecord(first) ? first : undefined;
}

function isTensorRecord(value: unknown): value is Record<string, Tensor> {
  return isPlainObject(value) && Object.values(value).every(isTensor);
}

function tensorsOf(inputs: unknown): Tensor[] {
  return leavesOf(inputs, isTensor).map(([, tensor]) => tensor);
}

/** What inputs must share to run under one plan: all but the lengths of `axes`. */
function kindOfInputs(inputs: Inputs, axes: DynamicAxes): string {
  const leaves = leavesOf(inputs, isTensor).map(([path, { dtype, device, shape }], index) => {
    const fixedShape = shape.map((size, axis) => (axes[index]?.[axis] === undefined ? size : null));
    return [path, dtype, device, fixedShape];
  });
  return JSON.stringify(leaves);
}

function firstExample(inputs: Inputs, axes: DynamicAxes): Inputs {
  return mapInputs(inputs, (input, index) => (0 in axes[index] ? input.narrow(0, 0, 1) : input));
}

/** An inference-only copy of a model. See `compile`. */
export class CompiledModel<Model extends Module = Module> {
  /** By the kind of input. */
  private readonly plans = new Map<string, Plan | Fallback>();
  private readonly causes = new Set<string>();
  private queue: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(
    private readonly snapshot: Snapshot,
    private readonly isStrict: boolean = false,
  ) {}

  /** The kernel of each Linear and convolution, once the model has run. */
  get layers(): readonly CompiledLayer[] {
    return [...this.plans.values()].find((plan) => 'layers' in plan)?.layers ?? [];
  }

  /** Each cause for which the plain model has run in this one's place. */
  get fallbacks(): readonly string[] {
    return [...this.causes];
  }

  private cached(kind: string, make: () => Plan | Fallback): Plan | Fallback {
    if (!this.plans.has(kind) && this.plans.size >= MOST_PLANS) {
      return { cause: `it has met over ${MOST_PLANS} kinds of input. Resize inputs to a few shapes.` };
    }
    return getOrAdd(this.plans, kind, make);
  }

  private record(sample: () => Inputs, axes: DynamicAxes): Plan {
    return this.snapshot.use((model) => tidy(() => planFor(model, sample(), axes)));
  }

  /** One plan for all batch sizes and lengths if the model allows; else one for these very shapes. */
  private planOf(args: readonly unknown[]): Plan | Fallback {
    const inputs = asInputs(args);
    if (!inputs) return { cause: 'its arguments are neither tensors nor one object of tensors.' };
    const tensors = tensorsOf(inputs);
    if (tensors.some((tensor) => tensor.numel() === 0)) return { cause: 'an input is empty.' };
    const axes = defaultDynamicAxes(tensors);
    const generalKind = kindOfInputs(inputs, axes);
    const general = this.cached(generalKind, () => {
      try {
        return this.record(() => firstExample(inputs, axes), axes);
      } catch (error) {
        return { cause: messageOf(error) };
      }
    });
    if ('program' in general) return general;
    return this.cached(`exact ${kindOfInputs(inputs, [])}`, () => {
      try {
        return this.record(() => inputs, []);
      } catch (error) {
        if (error instanceof CaptureError) return { cause: error.message };
        // The model itself refuses these inputs, which says nothing of others of their kind.
        this.plans.delete(generalKind);
        throw error;
      }
    });
  }

  /** The plain model runs first: where it refuses the inputs too, it has the better message. */
  private fallBack(args: readonly unknown[], { cause }: Fallback): unknown {
    const outputs = this.snapshot.use((model) =>
      untrackedResult(() => inEvalMode(model, () => model.forward(...args))),
    );
    if (this.isStrict) {
      throw new InputError(`compile() is strict, and would have to run the plain model: ${cause}`);
    }
    if (!this.causes.has(cause)) warn(`compile() runs this model as it is: ${cause}`);
    this.causes.add(cause);
    return outputs;
  }

  /** A plain model that leaves padding out can save more than a dense plan does. */
  private isPlainFaster({ layers }: Plan, inputs: unknown): boolean {
    const mask = isTensorRecord(inputs) ? inputs.attention_mask : undefined;
    if (!mask || !this.snapshot.skipsPadding) return false;
    return layers.every(({ kernel }) => kernel === 'dense fp32') && sparsityOf(mask) > WORTHWHILE_PADDING;
  }

  private run(args: readonly unknown[]): unknown {
    const plan = this.planOf(args);
    if ('cause' in plan) return this.fallBack(args, plan);
    if (!this.isStrict && this.isPlainFaster(plan, args[0])) {
      return this.fallBack(args, { cause: 'it is dense, and faster so on batches with much padding.' });
    }
    try {
      return plan.program.run(tensorsOf(args));
    } catch (error) {
      return this.fallBack(args, kernelFailure(error));
    }
  }

  private start(args: readonly unknown[]): unknown {
    const plan = this.planOf(args);
    if ('cause' in plan) return this.fallBack(args, plan);
    const result = this.queue
      .then(() => plan.program.start(tensorsOf(args)))
      .catch((error: unknown) => this.fallBack(args, kernelFailure(error)));
    this.queue = result.catch(() => undefined);
    return result;
  }

  /** The first call with each kind of input compiles. */
  forward(...args: Parameters<Model['forward']>): ReturnType<Model['forward']> {
    return this.run(args) as ReturnType<Model['forward']>;
  }

  /** `forward` off the main thread. Calls run one after another, since each uses every core. */
  async forwardAsync(...args: Parameters<Model['forward']>): Promise<ReturnType<Model['forward']>> {
    // Handles of its own, in case the caller frees its tensors before their turn.
    const inputs = asInputs(args);
    const own = inputs ? toList<unknown>(mapInputs(inputs, (input) => input.detach().keep())) : args;
    return (await this.start(own)) as ReturnType<Model['forward']>;
  }
}

function kernelFailure(error: unknown): Fallback {
  return { cause: `its compiled program failed: ${messageOf(error).split('\n')[0]}` };
}

/**
 * An inference-only copy of `model` that skips pruned weights, computes quantized layers in integers,
 * and fuses what follows each layer. Compile again after `model` changes.
 *
 * Where it must run the plain model instead, it warns once and lists the cause in `fallbacks`.
 *
 * @example
 * ```ts
 * import { compile, models, rand } from 'sparsetorch';
 *
 * const fast = compile(new models.ConvNet(), { strict: true });
 * console.log(fast.forward(rand([8, 1, 28, 28])).shape);
 * ```
 */
export function compile<Model extends Module>(
  model: Model,
  options: CompileOptions = {},
): CompiledModel<Model> {
  if (!(model instanceof Module)) {
    throw new TypeError(`compile takes an nn.Module, but got ${describeValue(model)}.`);
  }
  // `models.map(compile)` passes an index here.
  if (typeof options !== 'number') checkOptions('compile', options, ['strict']);
  return new CompiledModel(Snapshot.of(model), options.strict);
}
