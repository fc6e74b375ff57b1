import { checkText, InputError, memberOf } from '../common/errors.js';
import { product, range } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import { splitRowsOf } from '../tasks/task.js';
import { Executor } from './executor.js';

/** Numbers with their shape, last dimension fastest. */
export interface ShapedArray<Data = ArrayLike<number | bigint>> {
  data: Data;
  shape: readonly number[];
}

/** Of shape `[batch, tokens]`. Tokens whose mask is 0 are not computed. */
export type ModelInputs = {
  input_ids: ShapedArray;
  attention_mask?: ShapedArray;
  token_type_ids?: ShapedArray;
};

const INPUT_NAMES = ['input_ids', 'attention_mask', 'token_type_ids'] as const;

function checkInputs(inputs: ModelInputs): void {
  checkOptions('Model.run', inputs, INPUT_NAMES);
  const shape = memberOf(inputs.input_ids, 'shape');
  if (
    !Array.isArray(shape) ||
    shape.length !== 2 ||
    !shape.every((size) => Number.isSafeInteger(size) && size >= 0)
  ) {
    throw new InputError('input_ids must be { data, shape }, with the shape [batch, tokens].');
  }
  for (const name of INPUT_NAMES) {
    const input = inputs[name];
    const fits =
      String(input?.shape) === String(shape) &&
      memberOf(input?.data, 'length') === product(inputs.input_ids.shape);
    if (input !== undefined && !fits) {
      throw new InputError(`${name} must have the shape [${shape.join(', ')}], and that many values.`);
    }
  }
}

/** Anything that is no id becomes -1, which the addon refuses. */
function idAt({ data }: ShapedArray, at: number): number {
  const value = Number(data[at]);
  return value === (value | 0) ? value : -1;
}

/**
 * An exported model, by typed arrays. It needs no libtorch.
 *
 * @example
 * const model = await Model.load('deployment');
 * const { logits } = await model.run({ input_ids: { data: Int32Array.of(101, 2204, 102), shape: [1, 3] } });
 */
export class Model {
  private constructor(private readonly executor: Executor) {}

  /** `threads` is by default every core that the process may use. */
  static async load(folder: string, options: { threads?: number } = {}): Promise<Model> {
    checkText("The model's folder", folder);
    checkOptions('Model.load', options, ['threads']);
    return new Model(await Executor.open(folder, options.threads));
  }

  /** The loops that run: `vnni`, `avx2` or `baseline`. */
  get instructionSet(): string {
    return this.executor.loaded.instructionSet;
  }

  /** The outputs by name. Those of a masked token are 0. */
  async run(
    inputs: ModelInputs,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<Record<string, ShapedArray<Float32Array>>> {
    checkInputs(inputs);
    const { input_ids: ids, attention_mask: mask, token_type_ids: types } = inputs;
    const { loaded, signature } = this.executor;
    const { width, isPerToken } = loaded;
    const [count, length] = ids.shape;
    const rowsShape = isPerToken ? [count, length] : [count];
    const data = new Float32Array(product(rowsShape) * width);
    await Promise.all(
      range(count).map(async (sequence) => {
        const places = range(length)
          .map((at) => sequence * length + at)
          .filter((at) => !mask || Number(mask.data[at]) !== 0);
        const tokens = places.map((at) => ({ id: idAt(ids, at), typeId: types ? idAt(types, at) : 0 }));
        const rows = splitRowsOf(await this.executor.run(tokens, signal), width);
        for (const [index, row] of rows.entries()) {
          data.set(row, width * (isPerToken ? places[index] : sequence));
        }
      }),
    );
    if (signature.outputs.length === 1) {
      return { [signature.outputs[0]]: { data, shape: [...rowsShape, width] } };
    }
    const columnOf = (column: number): Float32Array => data.filter((_, at) => at % width === column);
    return Object.fromEntries(
      signature.outputs.map((name, column) => [name, { data: columnOf(column), shape: rowsShape }]),
    );
  }

  /** Frees the weights and the threads now. */
  close(): Promise<void> {
    return this.executor.close();
  }
}
