import { describeValue, InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { Device } from '../tensor/device.js';
import { type DType, isFloat } from '../tensor/dtype.js';
import { tidy, untracked } from '../tensor/scope.js';
import { Tensor, toOptions, type ToOptions } from '../tensor/tensor.js';
import { ABILITIES, type Abilities } from './abilities.js';
import { deepCopy } from './deep-copy.js';
import { type HookHandle, intercept } from './hooks.js';
import { type IncompatibleKeys, loadState, type TensorSource } from './load-state.js';
import { joinName, splitName } from './names.js';
import { Buffer, Parameter } from './parameter.js';

/** A model's tensors, by their dotted names. */
export type StateDict = Record<string, Tensor>;

type InputsOf<Owner extends Module> = Parameters<Owner['forward']>;
type OutputOf<Owner extends Module> = ReturnType<Owner['forward']>;

interface WalkOptions {
  /** False lists the module's own tensors only. */
  recurse?: boolean;
  /** False lists a tied tensor under each of its names. */
  removeDuplicate?: boolean;
}

/**
 * The base of every layer and model. Properties that hold a Module, a Parameter or a Buffer make up
 * the tree, and give it PyTorch's dotted names. Assign one Parameter twice to tie weights.
 */
export abstract class Module {
  training: boolean = true;

  abstract forward(...inputs: unknown[]): unknown;

  /** The names that a recipe can call this module's class by: its own, then its base classes'. */
  classNames(): string[] {
    const names: string[] = [];
    for (let type = this.constructor; type.prototype; type = Object.getPrototypeOf(type) as typeof type) {
      names.push(type.name);
    }
    return names;
  }

  /** @internal True for helpers that a modifier attached, which no name or pattern matches. */
  get isInternal(): boolean {
    return false;
  }

  /** @internal True for a module that follows `withQuantizers`. */
  get isQuantizer(): boolean {
    return false;
  }

  /** @internal Read it with `abilitiesOf`. */
  [ABILITIES](): Abilities {
    return {};
  }

  /** @internal The properties to search for children and tensors, in order. */
  members(): [string, unknown][] {
    return Object.entries(this);
  }

  namedChildren(): [string, Module][] {
    const members = this.members();
    const children = members.filter((member): member is [string, Module] => member[1] instanceof Module);
    const isStray = (item: unknown): boolean =>
      item instanceof Module && !children.some(([, child]) => child === item);
    const strays = members.find(([, value]) => Array.isArray(value) && value.some(isStray));
    if (strays) {
      throw new InputError(
        `${this.constructor.name}.${strays[0]} is a plain array of modules, which would never be trained or saved. ` +
          'Wrap it in new nn.ModuleList([...]).',
      );
    }
    return children;
  }

  children(): Module[] {
    return this.namedChildren().map(([, child]) => child);
  }

  /** This module, named `''`, and all below it, parents first. */
  namedModules({ removeDuplicate = true }: Pick<WalkOptions, 'removeDuplicate'> = {}): [string, Module][] {
    const found: [string, Module][] = [];
    const entered = new Set<Module>();
    const visit = (name: string, module: Module): void => {
      if (entered.has(module)) return;
      entered.add(module);
      found.push([name, module]);
      for (const [key, child] of module.namedChildren()) visit(joinName(name, key), child);
      if (!removeDuplicate) entered.delete(module);
    };
    visit('', this);
    return found;
  }

  modules(): Module[] {
    return this.namedModules().map(([, module]) => module);
  }

  getSubmodule(name: string): Module {
    const child = (parent: Module | undefined, key: string): Module | undefined =>
      parent?.namedChildren().find(([other]) => other === key)?.[1];
    const found = name === '' ? this : name.split('.').reduce(child, this);
    if (found) return found;
    const names = this.namedModules().map(([other]) => other);
    throw new InputError(`The model has no module '${name}'.${suggest(name, names.slice(1))}`);
  }

  /** Puts `module` in the place of the one called `name`. */
  setSubmodule(name: string, module: Module): void {
    const [parent, key] = splitName(name);
    if (this.getSubmodule(name) === this) {
      throw new InputError('A model cannot replace itself; name one of its modules.');
    }
    this.getSubmodule(parent).replaceMember(key, module);
  }

  /** @internal */
  replaceMember(key: string, value: unknown): void {
    Object.assign(this, { [key]: value });
  }

  private namedTensors<Kind extends Tensor>(
    kinds: (new (data: Tensor) => Kind)[],
    { recurse = true, removeDuplicate = true }: WalkOptions,
  ): [string, Kind][] {
    const found: [string, Kind][] = [];
    const seen = new Set<unknown>();
    for (const [prefix, module] of recurse
      ? this.namedModules({ removeDuplicate })
      : ([['', this]] as const)) {
      for (const kind of kinds) {
        for (const [key, value] of module.members()) {
          if (!(value instanceof kind) || (removeDuplicate && seen.has(value))) continue;
          seen.add(value);
          found.push([joinName(prefix, key), value]);
        }
      }
    }
    return found;
  }

  namedParameters(options: WalkOptions = {}): [string, Parameter][] {
    return this.namedTensors([Parameter], options);
  }

  parameters(options: WalkOptions = {}): Parameter[] {
    return this.namedParameters(options).map(([, parameter]) => parameter);
  }

  namedBuffers(options: WalkOptions = {}): [string, Buffer][] {
    return this.namedTensors([Buffer], options);
  }

  buffers(options: WalkOptions = {}): Buffer[] {
    return this.namedBuffers(options).map(([, buffer]) => buffer);
  }

  /** @internal The state dict's names with the tensors themselves. */
  namedState(): [string, Tensor][] {
    const tensors = this.namedTensors<Tensor>([Parameter, Buffer], { removeDuplicate: false });
    return tensors.filter(([, tensor]) => !(tensor instanceof Buffer) || tensor.persistent);
  }

  /** Parameters and persistent buffers by name: detached, but sharing the module's storage. */
  stateDict(): StateDict {
    return Object.fromEntries(this.namedState().map(([name, tensor]) => [name, tensor.detach().keep()]));
  }

  /** @internal True for state that takes its shape from what is loaded into it. */
  isResizable(): boolean {
    return false;
  }

  /** Copies values in. Nothing is changed unless all shapes fit and, when `strict`, all names. */
  loadStateDict(state: Readonly<StateDict>, options: { strict?: boolean } = {}): IncompatibleKeys {
    checkOptions('loadStateDict', options, ['strict']);
    if (typeof state !== 'object' || state === null || state instanceof Promise) {
      throw new TypeError(`loadStateDict takes tensors by name, but got ${describeValue(state)}.`);
    }
    const sources = Object.entries(state).map(([name, value]): [string, TensorSource] => {
      if (value instanceof Tensor) return [name, { shape: value.shape, read: () => value }];
      throw new TypeError(`The state dict's '${name}' must be a Tensor, but is ${describeValue(value)}.`);
    });
    return loadState(this, new Map(sources), options.strict ?? true);
  }

  /** @internal Another name that a recipe may use for one of this model's modules or parameters. */
  aliasOf(_name: string): string | undefined {
    return undefined;
  }

  train(mode: boolean = true): this {
    this.training = mode;
    for (const child of this.children()) child.train(mode);
    return this;
  }

  eval(): this {
    return this.train(false);
  }

  /** Calls `fn` on every module, children first. */
  apply(fn: (module: Module) => void): this {
    for (const child of this.children()) child.apply(fn);
    fn(this);
    return this;
  }

  zeroGrad(): void {
    for (const parameter of this.parameters()) parameter.grad = null;
  }

  /** Converts in place, so optimizers and ties stay valid. A dtype changes floating tensors only. */
  to(target: DType | Device | ToOptions): this {
    const { dtype, device, memoryFormat } = toOptions(target);
    for (const tensor of [...this.parameters(), ...this.buffers()]) {
      untracked(() => {
        const options = {
          device,
          dtype: isFloat(tensor.dtype) ? dtype : undefined,
          memoryFormat: tensor.ndim === 4 ? memoryFormat : undefined,
        };
        const grad = tensor.scopedGrad();
        const moved = tensor.detach().to(options);
        moved.requiresGrad = tensor.requiresGrad;
        tensor.become(moved);
        tensor.grad = grad?.to(options) ?? null;
      });
    }
    return this;
  }

  /** An independent copy, with ties and hooks. It cannot copy a class's `#private` fields. */
  clone(): this {
    return tidy(() => [deepCopy(this, (value) => value instanceof Module)])[0];
  }

  /** Runs before `forward`. An array that it returns replaces the inputs. */
  registerForwardPreHook<Self extends Module>(
    this: Self,
    hook: (module: Self, inputs: InputsOf<Self>) => InputsOf<Self> | Tensor | void,
  ): HookHandle {
    return intercept(this, 'before', (module, inputs, next) => {
      const replaced = hook(module, inputs as InputsOf<Self>);
      return replaced instanceof Tensor
        ? next(replaced)
        : next(...(Array.isArray(replaced) ? replaced : inputs));
    });
  }

  /** Runs after `forward`. A value that it returns replaces the output. */
  registerForwardHook<Self extends Module>(
    this: Self,
    hook: (module: Self, inputs: InputsOf<Self>, output: OutputOf<Self>) => OutputOf<Self> | void,
  ): HookHandle {
    return intercept(this, 'after', (module, inputs, next) => {
      const output = next(...inputs) as OutputOf<Self>;
      return hook(module, inputs as InputsOf<Self>, output) ?? output;
    });
  }
}

/** Runs `fn` in eval mode, then gives each module its earlier mode back. */
export function inEvalMode<Result>(model: Module, fn: () => Result): Result {
  const modes = model.modules().map((module) => [module, module.training] as const);
  model.eval();
  try {
    return fn();
  } finally {
    for (const [module, training] of modes) module.training = training;
  }
}

/** Runs `fn` with some of a module's properties replaced, such as its weight by a quantized one. */
export function withMembers<Result>(
  module: Module,
  members: Record<string, unknown>,
  fn: () => Result,
): Result {
  const before = Object.fromEntries(Object.keys(members).map((key) => [key, Reflect.get(module, key)]));
  Object.assign(module, members);
  try {
    return fn();
  } finally {
    Object.assign(module, before);
  }
}

/** Returns the model, or refuses what is none. */
export function checkModule(model: Module): Module {
  if (model instanceof Module) return model;
  throw new TypeError(`Expected an nn.Module, but got ${describeValue(model)}.`);
}
