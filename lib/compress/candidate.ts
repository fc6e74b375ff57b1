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
  /** The table of words became codes. */
  codesTable?: boolean;
  hiddenSize?: number;
  /** The share of long texts' tokens that it skips from now on, and the most that it reads of a text. */
  skippedShare?: number;
  maxLength?: number;
  /** The side of a vision transformer's patches, in pixels. */
  patchSize?: number;
  /** The kind of tiny student that took the original's place. */
  tinyStudent?: string;
  /** The kind of tiny student that answers first, and the share of the examples that choose which it passes on. */
  cascade?: { firstTier: string; passedOn: number };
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
  /** For a multilingual embedder: the mean cosine with the original's vectors, on sentences in other languages. */
  foreignCosine?: number;
  /** Examples a second, and the bytes of its weights. */
  throughput: number;
  bytes: number;
  /** Where a limit asks for them: the mean time for one example alone, and the bytes of its whole file. */
  latencyMs?: number;
  fileBytes?: number;
  /** When it was evaluated. */
  seconds: number;
}

/** A candidate with its weights. */
export interface Student {
  model: Module;
  candidate: Candidate;
  costs: Costs;
  /** To the examples that choose, unless it is of an earlier run and they are not needed. */
  answers?: unknown;
}

/** The kind of tiny student that a candidate is, if it is one. */
export const tinyKindOf = ({ moves }: Candidate): string | undefined => moves.at(0)?.tinyStudent;

/** True for two models in one. */
export const isCascade = ({ moves }: Candidate): boolean => moves.at(-1)?.cascade !== undefined;

/** True if it has been trained at all. */
export const wasTrained = ({ moves }: Candidate): boolean => moves.some(({ epochs }) => epochs !== undefined);
