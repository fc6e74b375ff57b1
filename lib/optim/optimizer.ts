import { describeValue, InputError, memberOf } from '../common/errors.js';
import { checkBetween } from '../common/numbers.js';
import { isPlainObject, mapValues, withDefaults } from '../common/objects.js';
import type { HookHandle } from '../nn/hooks.js';
import { zerosLike } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';

/** What every optimizer takes. */
export interface OptimizerOptions {
  lr: number;
  weightDecay: number;
}

/** Parameters, with the options that they are updated by. */
export type ParamGroup<Options = OptimizerOptions> = Options & { params: Tensor[] };

/** Parameters, or groups of them with options of their own. */
export type Params<Options> = Iterable<Tensor> | Iterable<Partial<Options> & { params: Iterable<Tensor> }>;

/** What an optimizer remembers of one parameter. Its tensors have the parameter's shape. */
export type ParamState = Record<string, Tensor | number>;

/** As in PyTorch, parameters are numbered in the order of their groups. */
export interface OptimizerStateDict {
  state: Record<string, ParamState>;
  paramGroups: (OptimizerOptions & { params: number[] })[];
}

function addHook(hooks: Set<() => void>, hook: () => void): HookHandle {
  hooks.add(hook);
  return { remove: () => void hooks.delete(hook) };
}

/** The base of optimizers: groups, state and hooks. A subclass gives the `update` of one parameter. */
export abstract class Optimizer<Options extends OptimizerOptions = OptimizerOptions> {
  /** Change an option here, such as `paramGroups[0].lr`, and the next step uses it. */
  readonly paramGroups: ParamGroup<Options>[] = [];
  private readonly defaults: Options;
  private readonly states = new Map<Tensor, ParamState>();
  /** @internal Masks for the next step. An optimizer that applies one in its own pass notes the parameter's version then. */
  readonly offeredMasks = new Map<Tensor, { mask: Tensor; appliedAt?: number }>();
  private readonly preHooks = new Set<() => void>();
  private readonly postHooks = new Set<() => void>();

  protected constructor(params: Params<Options>, options: Partial<Options>, defaults: Options) {
    this.defaults = withDefaults(new.target.name, options, defaults);
    const items: unknown[] = typeof params?.[Symbol.iterator] === 'function' ? [...params] : [];
    if (items.length === 0) {
      throw new InputError(`${new.target.name} got no parameters. Pass model.parameters().`);
    }
    const groups = items.every(isPlainObject) ? items : [{ params: items }];
    for (const group of groups) this.addParamGroup(group as never);
  }

  addParamGroup(group: Partial<Options> & { params: Iterable<Tensor> }): void {
    const { params: given, ...own } = group;
    const options = withDefaults(this.constructor.name, own as never, this.defaults);
    for (const [name, value] of Object.entries(options)) {
      if (typeof memberOf(this.defaults, name) === 'number') checkBetween(name, value as number, 0);
    }
    this.check(options);
    const params = [...new Set(given)];
    const taken = new Set(this.paramGroups.flatMap((other) => other.params));
    for (const param of params) {
      if (!(param instanceof Tensor)) {
        throw new TypeError(`An optimizer takes tensors, but got ${describeValue(param)}.`);
      }
      if (taken.has(param)) throw new InputError('A parameter is in two groups. Put each in one only.');
      param.keep();
    }
    this.paramGroups.push({ ...options, params });
  }

  /** Refuses options that make no sense together. */
  protected check(_options: Options): void {}

  /** Changes `param` in place. Tensors put in `state` live on; all other new ones are freed. */
  protected abstract update(param: Tensor, grad: Tensor, state: ParamState, options: Options): void;

  /** `state[name]`, which starts as zeros, and follows the parameter's dtype, device and layout. */
  protected slot(state: ParamState, name: string, param: Tensor): Tensor {
    const held = state[name];
    if (held instanceof Tensor && held.hasLayoutOf(param)) return held;
    const fresh = zerosLike(param);
    if (held instanceof Tensor) fresh.copy_(held);
    state[name] = fresh;
    return fresh;
  }

  /** Updates every parameter that has a gradient. */
  step(): void {
    this.offeredMasks.clear();
    for (const hook of this.preHooks) hook();
    untracked(() => {
      for (const group of this.paramGroups) {
        for (const param of group.params) {
          const grad = param.scopedGrad();
          if (!grad) continue;
          const state = this.states.get(param) ?? {};
          this.update(param, grad, state, group);
          // libtorch's fused steps do not count as writes.
          param.memo = undefined;
          for (const value of Object.values(state)) if (value instanceof Tensor) value.keep();
          this.states.set(param, state);
        }
      }
    });
    for (const hook of this.postHooks) hook();
  }

  /** Drops the gradients. */
  zeroGrad(): void {
    for (const group of this.paramGroups) for (const param of group.params) param.grad = null;
  }

  /** @internal Replaces each tensor of the state, or of one parameter's. */
  mapState(change: (values: Tensor, name: string) => Tensor, only?: Tensor): void {
    for (const [param, state] of this.states) {
      for (const [name, values] of !only || param === only ? Object.entries(state) : []) {
        if (values instanceof Tensor) state[name] = change(values, name).keep();
      }
    }
  }

  /** @internal Lets go of parameters that have left the model. */
  forget(params: readonly Tensor[]): void {
    for (const group of this.paramGroups) {
      group.params = group.params.filter((param) => !params.includes(param));
    }
    for (const param of params) this.states.delete(param);
  }

  /** @internal A fresh optimizer of this kind and with these defaults, for other parameters. */
  twinFor(params: readonly Tensor[]): this {
    return new (this.constructor as new (params: readonly Tensor[], options: Options) => this)(
      params,
      this.defaults,
    );
  }

  registerStepPreHook(hook: () => void): HookHandle {
    return addHook(this.preHooks, hook);
  }

  registerStepPostHook(hook: () => void): HookHandle {
    return addHook(this.postHooks, hook);
  }

  /** Its tensors are the optimizer's own, so later steps change them. */
  stateDict(): OptimizerStateDict {
    const state: OptimizerStateDict['state'] = {};
    let next = 0;
    const number = (param: Tensor): number => {
      if (this.states.has(param)) state[next] = { ...this.states.get(param) };
      return next++;
    };
    return {
      state,
      paramGroups: this.paramGroups.map((group) => ({ ...group, params: group.params.map(number) })),
    };
  }

  loadStateDict({ state, paramGroups }: OptimizerStateDict): void {
    const describe = (groups: { params: unknown[] }[]): string =>
      groups
        .map(
          (group) =>
            `${group.params.length} parameters with ${Object.keys(group)
              .filter((key) => key !== 'params')
              .sort()
              .join('/')}`,
        )
        .join('; ');
    const params = this.paramGroups.flatMap((group) => group.params);
    const misfit = (reason: string): InputError =>
      new InputError(
        `The saved optimizer state does not fit this ${this.constructor.name}: ${reason}. Use the same optimizer and model.`,
      );
    if (describe(paramGroups) !== describe(this.paramGroups)) {
      throw misfit(`it has ${describe(paramGroups)}, not ${describe(this.paramGroups)}`);
    }
    const copyFor = (param: Tensor, value: Tensor | number): Tensor | number => {
      if (!(value instanceof Tensor)) return value;
      if (String(value.shape) !== String(param.shape)) {
        throw misfit(`it has a ${String(value)} for a ${String(param)}`);
      }
      return untracked(() => zerosLike(param).copy_(value).keep());
    };
    const loaded = params.map(
      (param, index) => state[index] && mapValues(state[index], (value) => copyFor(param, value)),
    );
    this.states.clear();
    for (const [index, param] of params.entries()) if (loaded[index]) this.states.set(param, loaded[index]);
    this.paramGroups.forEach((group, index) =>
      Object.assign(group, paramGroups[index], { params: group.params }),
    );
  }
}

/** Counts this step in `state`, and returns its number, from 1. */
export function countStep(state: ParamState): number {
  const step = Number(state.step ?? 0) + 1;
  state.step = step;
  return step;
}
