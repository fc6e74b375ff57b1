// Calls libtorch operators by name: 'add.Tensor' is aten::add's Tensor overload. Arguments follow
// the operator's schema, and `undefined` takes the schema's default.
import { describeValue } from '../common/errors.js';
import { TensorBase } from './base.js';
import { type Handle, native, type ResolvedOperator, type SchemaArgument } from './native.js';
import type { Tensor } from './tensor.js';

type Convert = (value: unknown) => unknown;

/** An operator of libtorch's, with the conversions of its arguments and results. */
export interface Operator extends ResolvedOperator {
  name: string;
  /** One for each parameter that takes tensors. */
  encoders: (Convert | undefined)[];
  decode: Convert;
}

/** Sees all that is done with tensors, for capturing a graph. */
export interface Recorder {
  called(operator: Operator, args: readonly unknown[], result: unknown): void;
  /** The tensor's elements were copied into JavaScript. */
  read(tensor: Tensor): void;
}

let recorder: Recorder | undefined;

/** Runs `fn` under another recorder, or under none. */
export function recording<Result>(active: Recorder | undefined, fn: () => Result): Result {
  const before = recorder;
  recorder = active;
  try {
    return fn();
  } finally {
    recorder = before;
  }
}

/** True while a graph is being captured. */
export function isRecording(): boolean {
  return recorder !== undefined;
}

/** Tells the recorder something, if there is one. What it does then is not recorded. */
export function notify(tell: (active: Recorder) => void): void {
  const active = recorder;
  if (active) recording(undefined, () => tell(active));
}

const operators = new Map<string, Operator>();
let TensorClass: new (handle: Handle) => Tensor;

/** `Tensor`'s methods call this module, so it announces itself here. */
export function wrapResultsIn(tensorClass: typeof TensorClass): void {
  TensorClass = tensorClass;
}

function encoderFor(operator: string, { name, type }: SchemaArgument): Convert | undefined {
  if (!type.startsWith('Tensor')) return undefined;
  const refuse = (expected: string, value: unknown): never => {
    const label = operator.replace(/^.*::|\..*$/g, '');
    throw new TypeError(`${label}: '${name}' must be ${expected}, but got ${describeValue(value)}`);
  };
  const optional = type.startsWith('Tensor?');
  const one: Convert = (value) => {
    if (value instanceof TensorBase) return value.handle;
    return optional && (value === undefined || value === null) ? null : refuse('a Tensor', value);
  };
  if (!type.includes('[]')) return one;
  return (value) => (Array.isArray(value) ? Array.from(value, one) : refuse('an array of Tensors', value));
}

function decoderFor({ type }: SchemaArgument): Convert {
  if (!type.startsWith('Tensor')) return (value) => value;
  const one: Convert = (handle) => (handle === null ? null : new TensorClass(handle as Handle));
  return type.includes('[]') ? (handles) => (handles as unknown[]).map(one) : one;
}

function resolve(name: string): Operator {
  const [base, overload = ''] = name.split('.');
  const resolved = native().resolve(base.includes('::') ? base : `aten::${base}`, overload);
  const decoders = resolved.returns.map(decoderFor);
  const operator: Operator = {
    ...resolved,
    name,
    encoders: resolved.parameters.map((parameter) => encoderFor(name, parameter)),
    decode:
      decoders.length === 1
        ? decoders[0]
        : (values) => (values as unknown[] | undefined)?.map((value, index) => decoders[index](value)),
  };
  operators.set(name, operator);
  return operator;
}

/** The operator of this name, looked up once. */
export function resolveOperator(name: string): Operator {
  return operators.get(name) ?? resolve(name);
}

/** Short lists are spelled out, since an array and its spreading cost a tenth of a small call. */
function callAddon({ id, encoders }: Operator, args: readonly unknown[]): unknown {
  const addon = native();
  const encode = (index: number): unknown => (encoders[index] ? encoders[index](args[index]) : args[index]);
  switch (encoders.length) {
    case 1:
      return addon.call(id, encode(0));
    case 2:
      return addon.call(id, encode(0), encode(1));
    case 3:
      return addon.call(id, encode(0), encode(1), encode(2));
    default:
      return addon.call(id, ...encoders.map((_, index) => encode(index)));
  }
}

/** Calls an operator, whatever it returns. */
export function invoke(name: string, args: readonly unknown[]): unknown {
  const operator = resolveOperator(name);
  const result = callAddon(operator, args);
  const decoded = operator.returnsSelf ? args[0] : operator.decode(result);
  if (recorder) notify((active) => active.called(operator, args, decoded));
  return decoded;
}

/** Calls an operator that returns one tensor. */
export function call(name: string, ...args: unknown[]): Tensor {
  return invoke(name, args) as Tensor;
}

/** Calls an operator that returns a list or tuple of tensors. */
export function callForMany(name: string, ...args: unknown[]): Tensor[] {
  return invoke(name, args) as Tensor[];
}

/** `call` with arguments under their names in the schema. Those that are left out take its defaults. */
export function callNamed(name: string, given: Readonly<Record<string, unknown>>): Tensor {
  return call(name, ...resolveOperator(name).parameters.map((parameter) => given[parameter.name]));
}
