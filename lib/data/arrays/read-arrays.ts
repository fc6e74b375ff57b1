// A file of numbers as examples for a model: NumPy's arrays, or any table.
import { InputError, listSome, printable } from '../../common/errors.js';
import { product } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { isFloat } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { counted } from '../summary.js';
import { readColumns } from './columns.js';
import { readNumpy, type StoredArray } from './npy.js';
import { type ArrayOptions, type FoundArrays, LABEL_NAMES, type WantedInput } from './wanted.js';

const quoted = (names: readonly string[]): string => listSome(names.map((name) => `'${printable(name)}'`));
const lengthOf = (array: StoredArray): number =>
  Array.isArray(array) ? array.length : (array.shape.at(0) ?? 0);

/** By the names that the user or the model gives, and otherwise in the file's order. */
function chooseArrays(
  file: string,
  arrays: Map<string, StoredArray>,
  wanted: WantedInput[] | undefined,
  options: ArrayOptions,
): FoundArrays {
  const names = [...arrays.keys()];
  const own = wanted?.map(({ name }) => name ?? '\0');
  const stated =
    options.inputColumnNames ??
    [options.usualNames, own].find((list) => list?.every((name) => arrays.has(name)));
  const others = names.filter((name) => !stated?.includes(name));
  const hasSpare = stated !== undefined || names.length > (wanted?.length ?? 1);
  const label =
    options.labelColumnName ?? (hasSpare ? others.findLast((name) => LABEL_NAMES.test(name)) : undefined);
  const inputs = stated ?? others.filter((name) => name !== label);
  const used = label === undefined ? inputs : [...inputs, label];
  const contents = names[0] === '' ? 'It has one array, with no name' : `Its arrays are ${quoted(names)}`;
  const unknown = used.find((name) => !arrays.has(name));
  if (unknown !== undefined) throw new InputError(`${file} has no array ${quoted([unknown])}. ${contents}.`);
  if (
    inputs.length !== (wanted?.length ?? inputs.length) ||
    inputs.some((name) => Array.isArray(arrays.get(name)))
  ) {
    throw new InputError(
      `The model takes ${counted(wanted?.length ?? 1, 'array')} of numbers, which ${file} does not have alone. ${contents}. Name them with --input-column-names, and the labels with --label-column-name.`,
    );
  }
  const lengths = used.map((name) => lengthOf(present(arrays.get(name))));
  if (new Set(lengths).size > 1) {
    throw new InputError(
      `In ${file}, ${quoted(used)} must have a row for each example, but have ${lengths.join(', ')} rows.`,
    );
  }
  const unused = names.filter((name) => !used.includes(name));
  return {
    inputs: inputs.map((name) => arrays.get(name) as Tensor),
    names: inputs,
    labels: label === undefined ? undefined : arrays.get(label),
    description: `inputs in ${names[0] === '' ? 'its one array' : quoted(inputs)}, ${label === undefined ? 'no labels' : `labels in ${quoted([label])}`}`,
    notes: unused.length > 0 ? [`${quoted(unused)} had no part`] : [],
  };
}

/** In the model's type. Sizes of 1 are added or dropped, and a flat row is folded. */
function fitted(values: Tensor, { shape, dtype }: WantedInput, file: string): Tensor {
  const [rows = 0, ...own] = values.shape;
  if (rows === 0) throw new InputError(`${file} has no examples.`);
  if (isFloat(values.dtype) && !values.to('float32').sub(values.to('float32')).eq(0).all().item()) {
    throw new InputError(
      `${file} holds NaN or infinity, which no model can take. Remove or fill in those examples.`,
    );
  }
  const typed = values.to(dtype ?? (isFloat(values.dtype) ? 'float32' : 'int64'));
  if (!shape) return typed;
  const withoutOnes = (sizes: number[]): number[] => sizes.filter((size) => size !== 1);
  const isFlat = own.length === 1 && own[0] === product(shape);
  if (isFlat || String(withoutOnes(own)) === String(withoutOnes(shape))) return typed.reshape(rows, ...shape);
  throw new InputError(
    `The model takes [examples, ${shape.join(', ')}], but ${file} has [${values.shape.join(', ')}]. Save the data as the model takes it.`,
  );
}

/** Reads all of it into memory. Without `wanted`, a table is one input, and each array is one. */
export async function readArrays(
  file: string,
  wanted: WantedInput[] | undefined,
  options: ArrayOptions,
): Promise<FoundArrays> {
  const arrays = readNumpy(file);
  const found = arrays
    ? chooseArrays(file, arrays, wanted, options)
    : await readColumns(file, wanted, options);
  return {
    ...found,
    inputs: found.inputs.map((values, at) => fitted(values, wanted?.at(at) ?? {}, file)),
    notes: found.notes.map((note) => `${file}: ${note}`),
  };
}
