// What the search makes and stores. search.json holds candidates as they are here.
import type { DynamicQuantization } from '../algorithms/quantization/dynamic.js';
import type { Kept } from '../evaluation/estimate.js';
import type { Module } from '../nn/module.js';
import type { Costs } from './costs.js';

/** One round's changes, and the training after them. */
export interface Move {
  quantization?: DynamicQuantization;
  /** How many heads, columns or channels stay, by the layer that reads them. */
  sizes?: Record<string, number>;
  removedBlocks?: string[];
  /** Pruned in blocks of four. */
  sparseLayers?: string[];
  /** Passes over the training data that its steps amount to. */
  epochs?: number;
  learningRate?: number;
}

/** A model that was evaluated. */
export interface Candidate {
  /** Its last move, in words. */
  name: string;
  /** All that was done to the original. */
  moves: Move[];
  /** On the examples that choose. */
  metric: number;
  kept: Kept;
  meetsBudget: boolean;
  /** The class that it harms most, if it harms one too much, with the share of its recall that is left. */
  lostClass?: { name: string; share: number };
  /** Examples a second, and the bytes of its weights. */
  throughput: number;
  bytes: number;
  /** When it was evaluated. */
  seconds: number;
}

/** A candidate with its weights. */
export interface Student {
  model: Module;
  candidate: Candidate;
  costs: Costs;
}
