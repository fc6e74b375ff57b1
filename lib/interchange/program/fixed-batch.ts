// Most files are written for one batch size. Their code often works for any, and otherwise runs on a piece at a time.
import { range } from '../../common/numbers.js';
import { FixedBatchError } from '../../graph/file-batch.js';
import { arange, cat } from '../../tensor/create.js';
import { isRecording } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { Tensor } from '../../tensor/tensor.js';
import type { InputSpec } from './signature.js';

type Run = (inputs: unknown[]) => unknown[];

/** The size that the file gives its batches, and the other one that some inputs have. */
export interface BatchMismatch {
  fixed: number;
  given: number;
  /** For each input, whether its first axis is the batch. */
  isBatched: boolean[];
}

/** Nothing, if the inputs are as the file says. */
export function batchMismatchOf(specs: readonly InputSpec[], inputs: unknown[]): BatchMismatch | undefined {
  const lengths = inputs.map((input) => (input instanceof Tensor ? input.shape.at(0) : undefined));
  const stated = specs.map(({ dims }) => dims?.at(0));
  const first = stated.findIndex((length, index) => typeof length === 'number' && length !== lengths[index]);
  if (first < 0) return undefined;
  const fixed = stated[first] as number;
  const given = lengths[first] ?? 0;
  return {
    fixed,
    given,
    isBatched: stated.map((length, index) => length === fixed && lengths[index] === given),
  };
}

/** `count` items from `start`, going round at the end. */
function itemsOf(
  inputs: unknown[],
  { given, isBatched }: BatchMismatch,
  start: number,
  count: number,
): unknown[] {
  const positions = arange(start, start + count).remainder(given);
  return inputs.map((input, index) =>
    isBatched[index] && input instanceof Tensor ? input.indexSelect(0, positions.to(input.device)) : input,
  );
}

/** Runs on pieces of the file's own size, and joins the results. */
export function inPieces(run: Run, inputs: unknown[], mismatch: BatchMismatch): Tensor[] {
  const { fixed, given } = mismatch;
  const refuse = (): never => {
    throw new FixedBatchError(fixed, given);
  };
  if (isRecording() || fixed === 0 || given === 0) refuse();
  const pieces = range(Math.ceil(given / fixed)).map((piece) =>
    run(itemsOf(inputs, mismatch, piece * fixed, fixed)),
  );
  const byItem = (output: unknown): Tensor =>
    output instanceof Tensor && output.shape[0] === fixed ? output : refuse();
  return pieces[0].map((_, index) =>
    cat(pieces.map((outputs) => byItem(outputs[index]))).narrow(0, 0, given),
  );
}

/** True if one run on a larger batch gives what its pieces do. */
export function takesAnyBatch(run: Run, inputs: unknown[], mismatch: BatchMismatch): boolean {
  try {
    const larger = { ...mismatch, given: mismatch.fixed + 1 };
    // Equal items could hide that they are mixed up.
    const items = itemsOf(inputs, mismatch, 0, larger.given).map((input, index) => {
      if (!mismatch.isBatched[index] || !(input instanceof Tensor) || !isFloat(input.dtype)) return input;
      const gains = arange(1, larger.given + 1, { device: input.device })
        .div(larger.given)
        .to(input.dtype);
      return input.mul(gains.reshape(input.shape.map((size, axis) => (axis === 0 ? size : 1))));
    });
    const whole = run(items) as Tensor[];
    return inPieces(run, items, larger).every((wanted, index) => {
      const [actual, expected] = [whole[index], wanted].map((output) => output.to('float32'));
      return (
        String(actual.shape) === String(expected.shape) &&
        actual.allclose(expected, { atol: 1e-3 * expected.abs().max().item() })
      );
    });
  } catch {
    return false;
  }
}
