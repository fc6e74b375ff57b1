// What the search needs to know of a model and its data, whatever the task.
import type { DivisibleSet } from '../../evaluation/evaluation-set.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import type { TaskEvaluation } from '../../tasks/task.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Served } from '../served.js';
import type { ForeignTexts } from './foreign-texts.js';
import type { Split } from './split.js';
import type { Sequence } from './text-batches.js';
import type { Words } from './words.js';

/** What techniques for text need beside that. */
export interface TextMaterial {
  /** The training data, and what its words are like. */
  sequences: readonly Sequence[];
  words: Words;
  /** For a model of many languages. */
  foreign?: ForeignTexts;
  decides: TaskEvaluation['decides'];
  /** For a classifier that is judged by labels: those of `sequences`, as one class or as 1 for each that holds. */
  labels?: readonly (number[] | undefined)[];
  /** The sequences that a model is handed for each input of each example that chooses. */
  choosingSequences(): Promise<Token[][][][]>;
  /** From now on, batches draw each of `sequences` in proportion to its weight. */
  emphasize(weights: readonly number[]): void;
}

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
  /** A batch to train on, which follows from its number. Most are variations on the data. `longest` cuts texts. */
  batchAt(index: number, longest?: number): Inputs | Promise<Inputs>;
  /** How far a student's results are from the teacher's. */
  imitationLoss(student: Tensor[], teacher: Tensor[]): Tensor;
  /** A few real inputs, to check exports with. */
  sample: Inputs;
  /** The seconds that the runtime spends on each step, for some real inputs. */
  timeSteps(served: Served): Promise<number[]>;
  text?: TextMaterial;
  /** Differs between any two sets of data. */
  fingerprint: string;
  /** For people: what the data was taken for, and what else they should know. */
  columns?: string;
  notes: string[];
}
