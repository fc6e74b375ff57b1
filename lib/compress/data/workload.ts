// What the search needs to know of a model and its data, whatever the task.
import type { DivisibleSet } from '../../evaluation/evaluation-set.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Served } from '../served.js';
import type { Split } from './split.js';

/** A model, with what it is to go on doing. */
export interface Workload {
  model: Module;
  task: string;
  /** Such as `accuracy`. */
  metric: string;
  /** The metric is measured against labels, and not against the original's answers. */
  hasLabels: boolean;
  /** The evaluation sets come from the training data. */
  isHeldOut: boolean;
  /** One evaluation set chooses among the candidates, and the other judges the chosen one. */
  choosing: DivisibleSet<Served>;
  final: DivisibleSet<Served>;
  split: Split;
  /** For people: the use that an embedder or a reranker is judged for, and why. */
  use?: string;
  trainingExamples: number;
  /** How many batches make one pass over those. */
  batchesPerEpoch: number;
  /** A batch to train on, which follows from its number. Most are variations on the data. */
  batchAt(index: number): Inputs | Promise<Inputs>;
  /** How far a student's results are from the teacher's. */
  imitationLoss(student: Tensor[], teacher: Tensor[]): Tensor;
  /** A few real inputs, to check exports with. */
  sample: Inputs;
  /** The seconds that the runtime spends on each step, for some real inputs. */
  timeSteps(served: Served): Promise<number[]>;
  /** Differs between any two sets of data. */
  fingerprint: string;
  /** For people: what the data was taken for, and what else they should know. */
  columns?: string;
  notes: string[];
}
