// A node's arguments and results, from their tagged form.
import { InputError, memberOf } from '../../common/errors.js';
import { dtypeCode } from '../../tensor/dtype.js';
import { dtypeOfScalarType } from './archive.js';
import type { Tagged } from './schema.js';

/** Stands for a value of the graph. */
export class Reference {
  constructor(readonly name: string) {}
}

/** A whole number that is a float says so, as libtorch's scalars need. */
export class Float {
  constructor(readonly float: number) {}
}

/** What a node is given: plain values and references, in lists at any depth. */
export type Given = Reference | Float | number | boolean | string | null | Given[];

/** The schema's memory formats, as libtorch numbers them. */
const MEMORY_FORMATS: Partial<Record<number, number>> = { 1: 0, 2: 2, 3: 3, 4: 1 };
const STRIDED = 7;

const reference = (value: unknown): Reference => new Reference(String(memberOf(value, 'name')));
const each =
  (read: (item: unknown) => Given) =>
  (items: unknown): Given =>
    (items as unknown[]).map(read);
const inner = (value: unknown): Given => givenIn(value as Tagged);
const plain = (value: unknown): Given => value as Given;
const floatOf = (value: unknown): Given => new Float(Number(value));

const READERS: Partial<Record<string, (value: unknown) => Given>> = {
  as_none: () => null,
  as_name: (name) => new Reference(String(name)),
  as_tensor: reference,
  as_tensors: each(reference),
  as_nested_tensors: each(each(reference)),
  as_optional_tensor: inner,
  as_optional_tensors: each(inner),
  as_float: floatOf,
  as_floats: each(Number),
  ...Object.fromEntries(
    ['int', 'ints', 'int_lists', 'bool', 'bools', 'string', 'strings'].map((kind) => [`as_${kind}`, plain]),
  ),
  ...Object.fromEntries(
    ['int', 'bool', 'float'].flatMap((kind) => [
      [`as_sym_${kind}`, inner],
      [`as_sym_${kind}s`, each(inner)],
    ]),
  ),
  as_scalar_type: (code) => dtypeCode(dtypeOfScalarType(code)),
  as_memory_format: (code) => MEMORY_FORMATS[Number(code)] ?? null,
  as_layout: (code) => (code === STRIDED ? 0 : Number(code)),
  // The model is opened on the CPU, wherever it was exported.
  as_device: () => 'cpu',
};

/** One argument, or one result. */
export function givenIn(tagged: Tagged): Given {
  const [[tag, value] = ['no tag']] = Object.entries(tagged);
  const read = Object.hasOwn(READERS, tag) ? READERS[tag] : undefined;
  if (!read) throw new InputError(`it has an argument of the kind ${tag}`);
  return read(value);
}

/** The names of the values that an argument reads, in order. */
export function namesIn(given: Given): string[] {
  if (Array.isArray(given)) return given.flatMap(namesIn);
  return given instanceof Reference ? [given.name] : [];
}

/** The argument itself, with each reference replaced by the next of `values`. */
export function resolved(given: Given, values: Iterator<unknown>): unknown {
  if (Array.isArray(given)) return given.map((item) => resolved(item, values));
  return given instanceof Reference ? values.next().value : given;
}
