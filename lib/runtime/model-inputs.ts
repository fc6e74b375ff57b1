// From the arrays that `Model.run` takes to the executor's requests, and back.
import type { Executor } from './engine/executor.js';
import type { ArraySignature, TextSignature } from './format/signature.js';
import { InputError, memberOf } from './support/errors.js';
import { product, range } from './support/numbers.js';
import { checkOptions } from './support/objects.js';
import { splitRowsOf } from './tasks/task.js';

/** Numbers with their shape, last dimension fastest. */
export interface ShapedArray<Data = ArrayLike<number | bigint>> {
  data: Data;
  shape: readonly number[];
}

/**
 * By name. A text model takes `input_ids`, and perhaps `attention_mask` and `token_type_ids`, of shape
 * `[batch, tokens]`; tokens whose mask is 0 are not computed. Any other says in `inputs` what it takes.
 */
export type ModelInputs = Readonly<Record<string, ShapedArray | undefined>>;

/** By name. */
export type ModelOutputs = Record<string, ShapedArray<Float32Array>>;

const TEXT_INPUTS = ['input_ids', 'attention_mask', 'token_type_ids'];

function shapeOf(input: unknown): number[] {
  const shape = memberOf(input, 'shape');
  const isShape = Array.isArray(shape) && shape.every((size) => Number.isSafeInteger(size) && size >= 0);
  return isShape ? (shape as number[]) : [];
}

function checked(inputs: ModelInputs, name: string, shape: number[]): ShapedArray {
  const input = inputs[name];
  if (
    Array.isArray(input?.data) &&
    [...(input.data as unknown[])].some((value) => value === null || value === undefined)
  ) {
    throw new InputError(`${name} must hold only numbers, but one of its values is missing.`);
  }
  if (input && String(input.shape) === String(shape) && memberOf(input.data, 'length') === product(shape)) {
    return input;
  }
  throw new InputError(`${name} must have the shape [${shape.join(', ')}], and that many values.`);
}

/** Anything that is no id becomes -1, which the engine refuses. */
function idAt({ data }: ShapedArray, at: number): number {
  const given: unknown = data[at];
  const value = typeof given === 'number' || typeof given === 'bigint' ? Number(given) : NaN;
  return value === (value | 0) ? value : -1;
}

/** Runs a text model. The outputs of a masked token are 0. */
export async function runOnTokens(
  executor: Executor,
  { outputs: names }: TextSignature,
  inputs: ModelInputs,
  signal: AbortSignal | undefined,
): Promise<ModelOutputs> {
  checkOptions('Model.run', inputs, TEXT_INPUTS);
  const shape = shapeOf(inputs.input_ids);
  if (shape.length !== 2) {
    throw new InputError('input_ids must be { data, shape }, with the shape [batch, tokens].');
  }
  const ids = checked(inputs, 'input_ids', shape);
  const mask = inputs.attention_mask && checked(inputs, 'attention_mask', shape);
  const types = inputs.token_type_ids && checked(inputs, 'token_type_ids', shape);
  const [{ width, isRagged }] = executor.outputs;
  const [count, length] = shape;
  const rowsShape = isRagged ? [count, length] : [count];
  const data = new Float32Array(product(rowsShape) * width);
  const places = range(count).map((sequence) =>
    range(length)
      .map((at) => sequence * length + at)
      .filter((at) => !mask || Number(mask.data[at]) !== 0),
  );
  const sequences = places.map((own) =>
    own.map((at) => ({
      id: idAt(ids, at),
      typeId: types ? idAt(types, at) : 0,
      sequence: mask && idAt(mask, at),
    })),
  );
  for (const [sequence, values] of (await executor.runSequences(sequences, signal)).entries()) {
    for (const [index, row] of splitRowsOf(values, width).entries()) {
      data.set(row, width * (isRagged ? places[sequence][index] : sequence));
    }
  }
  if (names.length === 1) return { [names[0]]: { data, shape: [...rowsShape, width] } };
  const columnOf = (column: number): Float32Array => data.filter((_, at) => at % width === column);
  return Object.fromEntries(
    names.map((name, column) => [name, { data: columnOf(column), shape: rowsShape }]),
  );
}

/** A copy, so that the caller may fill its own array again at once. */
function floatsOf({ data }: ShapedArray): Float32Array {
  return data instanceof Float32Array ? data.slice() : Float32Array.from(data, Number);
}

/** Runs a model that takes arrays of floats. */
export async function runOnArrays(
  executor: Executor,
  signature: ArraySignature,
  inputs: ModelInputs,
  signal: AbortSignal | undefined,
): Promise<ModelOutputs> {
  checkOptions(
    'Model.run',
    inputs,
    signature.inputs.map(({ name }) => name),
  );
  const [first] = signature.inputs;
  const items = shapeOf(inputs[first.name]).at(0);
  if (items === undefined) {
    throw new InputError(
      `${first.name} must be { data, shape }, with the shape [${['batch', ...first.shape].join(', ')}].`,
    );
  }
  const given = new Map(
    signature.inputs.map(({ name, shape }) => [name, floatsOf(checked(inputs, name, [items, ...shape]))]),
  );
  const arrays = executor.inputNames.map((name) => given.get(name) ?? new Float32Array());
  const results = items === 0 ? [] : await executor.runArrays(items, arrays, signal);
  return Object.fromEntries(
    signature.outputs.map(({ name, shape }, index) => [
      name,
      { data: results.at(index)?.slice() ?? new Float32Array(), shape: [items, ...shape] },
    ]),
  );
}
