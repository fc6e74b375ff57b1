import { describeValue, InputError, memberOf } from '../../common/errors.js';
import { isPlainObject, present } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { ABILITIES, type Abilities, type WeightUse } from '../../nn/abilities.js';
import { Module, withMembers } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { Tensor } from '../../tensor/tensor.js';
import { runOperator } from './expansions.js';
import { type Host, runBlock } from './interpreter.js';
import type { Method } from './program.js';
import { asProgramReads } from './quantized-weights.js';

/** Tracing gives a module that is called again the methods `forward1`, `forward2`, ...; scripting gives overloads `forward__0`, .... */
const FORWARD = /^forward(__)?\d*$/;

/** These would otherwise fuse their work in evaluation, and look at the values of their masks to decide on it. */
const HAS_FAST_PATH = /^__torch__\.torch\.nn\.modules\..*\.(MultiheadAttention|TransformerEncoder(Layer)?)$/;

/** A class, so that copies of a module share it. */
export class Program {
  constructor(
    readonly className: string,
    readonly methods: Readonly<Record<string, Method>>,
  ) {}
}

/** These live on the module itself, where modifiers look for them. */
const OWN_PROPERTIES = ['training', 'weight', 'bias'];

/** A module's attribute as it is stored. */
export function attributeOf(owner: unknown, name: string): unknown {
  return owner instanceof ScriptModule && !OWN_PROPERTIES.includes(name)
    ? owner.attributes.get(name)
    : memberOf(owner, name);
}

/** A recurrent layer reads its weights from a list of them. */
function readAttribute(owner: unknown, name: string): unknown {
  const value = attributeOf(owner, name);
  if (!(owner instanceof Module)) return value;
  if (!Array.isArray(value) || !value.some((item) => item instanceof Parameter)) {
    return asProgramReads(owner, name, value);
  }
  const members = owner.members();
  return value.map((item) =>
    asProgramReads(owner, members.find(([, member]) => member === item)?.[0] ?? '', item),
  );
}

/** Reaches the real members of modules. */
export const HOST: Host = {
  getAttribute: readAttribute,
  setAttribute(owner, name, value) {
    const held = attributeOf(owner, name);
    // Scripts assign a buffer to itself after changing it in place.
    if (held instanceof Tensor && value instanceof Tensor) held.become(value.detach());
    else if (owner instanceof Module) owner.replaceMember(name, value);
    else if (isPlainObject(owner)) owner[name] = value;
  },
  callMethod(owner, name, args) {
    if (!(owner instanceof ScriptModule)) return owner.forward(...args);
    return FORWARD.test(name)
      ? withMembers(owner, { entry: name }, () => owner.forward(...args))
      : owner.runMethod(name, ...args);
  },
};

/** PyTorch's layers take their ordinary path under autocast, or for a mask with gaps. */
const AGAINST_FAST_PATH: Partial<Record<string, boolean>> = {
  'aten::is_autocast_enabled': true,
  'aten::_nested_tensor_from_mask_left_aligned': false,
};

const WITHOUT_FAST_PATH: Host = {
  ...HOST,
  invoke: (name, args) => AGAINST_FAST_PATH[name.split('.')[0]] ?? runOperator(name, args),
};

/** A module from a TorchScript file, with PyTorch's names. Tuples and lists are arrays, and dicts objects. */
export class ScriptModule extends Module {
  /** @internal Children, tensors and settings. In a map, because any name may occur. */
  readonly attributes: Map<string, unknown> = new Map();
  /** @internal The method that `forward` runs. */
  entry: string = 'forward';
  /** @internal Its parameters that the file's code multiplies. */
  weightUses: Record<string, WeightUse> = {};

  /** @internal */
  constructor(/** @internal */ readonly program: Program) {
    super();
  }

  override classNames(): string[] {
    return [present(this.program.className.split('.').at(-1)), 'ScriptModule', 'Module'];
  }

  /** @internal */
  override members(): [string, unknown][] {
    const attributes = [...this.attributes.keys()].map((name): [string, unknown] => [
      name,
      attributeOf(this, name),
    ]);
    return [...attributes, ...super.members().filter(([name]) => !this.attributes.has(name))];
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    return { isImported: true, weights: this.weightUses };
  }

  /** @internal */
  override replaceMember(key: string, value: unknown): void {
    this.attributes.set(key, OWN_PROPERTIES.includes(key) ? null : value);
    if (OWN_PROPERTIES.includes(key)) super.replaceMember(key, value);
  }

  /** Calls a method other than `forward`, such as one marked `@torch.jit.export`. */
  runMethod(name: string, ...args: unknown[]): unknown {
    return this.interpret(name, args, HAS_FAST_PATH.test(this.program.className) ? WITHOUT_FAST_PATH : HOST);
  }

  /** @internal */
  interpret(name: string, args: unknown[], host: Host): unknown {
    const { methods } = this.program;
    const label = `${this.classNames()[0]}.${name}`;
    if (!Object.hasOwn(methods, name)) {
      throw new InputError(`There is no method ${label}.${suggest(name, Object.keys(methods))}`);
    }
    const parameters = methods[name].parameters.slice(1);
    const signature = (): string =>
      `${label} takes (${parameters.map((parameter) => `${parameter.name}: ${parameter.type}`).join(', ')})`;
    if (args.length > parameters.length) {
      throw new TypeError(`${signature()}, but got ${args.length} arguments.`);
    }
    const values = parameters.map(({ name: key, type, fallback }, index) => {
      const value = args[index] === undefined ? fallback : args[index];
      const isWrong =
        value === undefined ||
        (type === 'Tensor' && !(value instanceof Tensor)) ||
        (/^(List|Tuple)/.test(type) && !Array.isArray(value));
      if (isWrong) throw new TypeError(`${signature()}, but '${key}' is ${describeValue(value)}.`);
      return value;
    });
    return runBlock(methods[name].body, [this, ...values], host)[0];
  }

  forward(...inputs: unknown[]): unknown {
    return this.runMethod(this.entry, ...inputs);
  }
}
