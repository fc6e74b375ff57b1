// What the search needs to know of a model and its data, whatever the task.
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Served } from './served.js';

/** An example that the compressed model answers otherwise than the original. */
export interface ChangedAnswer {
  input: string;
  original: string;
  result: string;
  /** Its label, if it has one. */
  expected?: string;
}

/** A metric over any draw of the items, which are given by their positions. */
export type Scorer = (items: readonly number[]) => number;

/** Scores a model's answers to one exam. */
export interface Grader<Answers> {
  /** How many items it scores: examples, or pairs of them. */
  count: number;
  scorerOf(answers: Answers): Scorer;
  /** The same with less noise, to decide by. */
  steadyScorerOf?(answers: Answers): Scorer;
  changesIn(answers: Answers): ChangedAnswer[];
}

/** Examples that are never trained on. */
export interface Exam<Answers = unknown> {
  length: number;
  /** An example may hold several texts, and each is answered. */
  answerCount: number;
  /** Answers all of them together. */
  take(served: Served): Promise<Answers>;
  /** Answers one alone, for its time. */
  takeOne(served: Served, index: number): Promise<unknown>;
  graderOf(original: Answers): Grader<Answers>;
}

/** A model, with what it is to go on doing. */
export interface Workload {
  model: Module;
  task: string;
  /** Such as `accuracy`. */
  metric: string;
  /** The metric is measured against labels, and not against the original's answers. */
  hasLabels: boolean;
  /** The exams come from the training data. */
  isHeldOut: boolean;
  /** One exam chooses among the candidates, and the other judges the chosen one. */
  choosing: Exam;
  final: Exam;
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
