import { describeValue, InputError } from '../common/errors.js';
import type { Inputs } from '../nn/inputs.js';
import { tensor } from '../tensor/create.js';
import { isTensor, type Tensor } from '../tensor/tensor.js';

/** What a training or evaluation step takes. */
export interface Batch {
  inputs: Inputs;
  labels?: Tensor;
  /** Where a teacher needs other inputs than the student. */
  teacherInputs?: Inputs;
}

/** What a dataset is told of the batch that it is asked for. */
export interface BatchRequest {
  training: boolean;
  /** The same whenever this batch of this run is asked for. Random augmentation should start from it. */
  seed: number;
}

/** Examples that can be fetched in any order. */
export interface Dataset {
  readonly length: number;
  batch(indices: readonly number[], request: BatchRequest): Batch | Promise<Batch>;
}

/** Examples that are the rows of two tensors. */
export class TensorDataset implements Dataset {
  constructor(
    readonly inputs: Tensor,
    readonly labels: Tensor,
  ) {
    if (!isTensor(inputs) || !isTensor(labels)) {
      throw new InputError(
        `TensorDataset takes two tensors, but got ${describeValue(inputs)} and ${describeValue(labels)}.`,
      );
    }
    if (inputs.size(0) !== labels.size(0)) {
      throw new InputError(`There are ${inputs.size(0)} inputs, but ${labels.size(0)} labels.`);
    }
    inputs.keep();
    labels.keep();
  }

  get length(): number {
    return this.inputs.size(0);
  }

  batch(indices: readonly number[]): { inputs: Tensor; labels: Tensor } {
    const rows = tensor(Int32Array.from(indices), { device: this.inputs.device });
    return { inputs: this.inputs.indexSelect(0, rows), labels: this.labels.indexSelect(0, rows) };
  }
}
