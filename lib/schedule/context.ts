import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import type { Optimizer } from '../optim/optimizer.js';
import type { Tensor } from '../tensor/tensor.js';

/** What was logged at one step. */
export interface LogRecord {
  step: number;
  epoch: number;
  /** Such as `learning_rate`, `loss` and `sparsity/fc1.weight`. */
  values: Record<string, number>;
}

/** Takes a run's records. */
export interface Logger {
  log(record: LogRecord): void;
  /** Called when a run ends. */
  flush?(): void;
}

/** Where second-order pruning and RigL get their gradients. */
export interface GradSampler<Batch = unknown> {
  /** One pass over the data. `batchSize` is the recipe's, if it names one. */
  batches(options: { batchSize?: number }): Iterable<Batch>;
  /** Runs the model on a batch. */
  loss(batch: Batch): Tensor;
}

/** How many batches a modifier's update takes, and of what size. */
export interface GradientNeed {
  count: number;
  batchSize?: number;
}

/** What a run gives the modifiers that need more than a model and an optimizer. */
export interface Resources {
  /** A model, `'self'` for a frozen copy of the starting one, or `'disable'`. */
  distillationTeacher?: Module | 'self' | 'disable';
  /** Batches of inputs, for modifiers that measure activations. */
  calibrationData?: Iterable<Inputs>;
  gradSampler?: GradSampler;
}

/** What `lossUpdate` may need of the current batch. */
export interface LossInputs {
  studentInputs?: Inputs;
  studentOutputs?: unknown;
  /** Where the teacher's differ from the student's. */
  teacherInputs?: Inputs;
}

/** What a modifier sees of the run. */
export interface ModifierContext extends Resources {
  readonly model: Module;
  /** Absent when the recipe is applied in one shot. */
  readonly optimizer?: Optimizer;
  readonly stepsPerEpoch: number;
  /** Optimizer steps so far; in `update`, the step that the update was due at. */
  readonly step: number;
  readonly epoch: number;
  /** From 0 at the modifier's start to 1 at its end. */
  readonly progress: number;
  /** From the modifier's start until its end. */
  readonly isActive: boolean;
  /** @internal After a parameter has lost channels, cuts all that is kept in its shape. */
  narrow(parameter: Tensor, cut: (values: Tensor) => Tensor): void;
  /** `value` is called only if someone listens. */
  log(name: string, value: number | (() => number)): void;
}
