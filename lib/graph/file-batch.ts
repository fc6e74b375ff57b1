// Recording a file's program that runs only on batches of one size.
import { type Inputs, mapInputs } from '../nn/inputs.js';
import { arange } from '../tensor/create.js';
import { CaptureError } from './graph.js';

/** The program runs only on batches of `fixed`. */
export class FixedBatchError extends CaptureError {
  constructor(
    readonly fixed: number,
    given: number,
  ) {
    super(
      `The model's file is for batches of ${fixed}, but got one of ${given}. Export it again with a dynamic batch axis.`,
    );
  }
}

/** `count` items from `start`, going round at the end. */
export function batchFrom(inputs: Inputs, start: number, count: number): Inputs {
  return mapInputs(inputs, (input) => {
    const positions = arange(start, start + count, { device: input.device }).remainder(input.size(0));
    return input.indexSelect(0, positions);
  });
}

/** The batch size that `error` asks for. Any other error is thrown again. */
export function batchAskedBy(error: unknown): number {
  if (error instanceof FixedBatchError && error.fixed > 0) return error.fixed;
  throw error;
}
