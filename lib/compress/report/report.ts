// What `compress` found, for any kind of model.
import type { ClassFigures } from '../../evaluation/classes.js';
import type { Kept } from '../../evaluation/estimate.js';
import type { Figures, Machine } from '../../evaluation/figures.js';
import type { ChangedAnswer } from '../../evaluation/grader.js';
import type { Verdict } from '../../evaluation/verdict.js';
import type { UnitGroup } from '../../nn/abilities.js';
import type { Use } from '../../tasks/task.js';
import type { Candidate } from '../candidate.js';

/** What became of one layer's heads, columns or channels. With its block, all of them go. */
export interface ThinnedLayer {
  layer: string;
  kind: UnitGroup['kind'];
  before: number;
  after: number;
}

/** What `compress` found; the contents of report.json. */
export interface CompressReport {
  outputDir: string;
  task: string;
  metric: string;
  /** It is 0 where only limits were asked for. */
  keep: number;
  /** False if it was stopped before its time was used. */
  finished: boolean;
  seconds: number;
  /** Where the figures were measured. */
  machine: Machine;
  /** Where the examples are queries, `documents` is how many the final ones searched. */
  examples: { training: number; choosing: number; final: number; documents?: number };
  original: Figures;
  result: Figures;
  /** The result's share of the original's metric on the final examples, and whether that reaches `keep` within any limits. */
  kept: Kept;
  meetsBudget: boolean;
  /** It allows for the interval and for each class. Where more examples would settle it, about how many. */
  verdict?: Verdict;
  moreExamples?: number;
  /** Each limit that was asked for, in bytes or in milliseconds, with the result's own figure. */
  limits?: { name: 'size' | 'latency'; most: number; found: number; holds: boolean }[];
  /** The kind of tiny student that the result is, if it is one. */
  tinyStudent?: string;
  /** For a cascade, whose `result.latencyMs` is a mean: the share of the final examples' texts that its tiny model passes on, and the time for one of those. */
  cascade?: { firstTier: string; passedOn: number; slowLatencyMs?: number };
  /** For a multilingual embedder: the mean cosine with the original's vectors, on sentences in other languages. */
  foreignCosine?: number;
  /** What the ONNX form of a text model keeps, on how many of the final examples, and its size. */
  onnx?: { kept: Kept; examples: number; bytes: number };
  /** The metric is an estimate of one that needs real queries. */
  isEstimate?: boolean;
  /** For an embedder or a reranker: what it was judged for. */
  use?: Use;
  /** Set for a model that is for queries alone. They searched the original's index. */
  only?: 'queries';
  /** For an embedder: the share kept when the result's new vectors are compared with the original's stored ones. */
  keptOnOldIndex?: Kept;
  /** The share of its recall that each class was to keep, and every class, the worst first. */
  keepClass?: number;
  classes?: ClassFigures[];
  /** What casts doubt on the verdict, or on the result. */
  warnings?: string[];
  /** What was compressed, on what, how and when. */
  job?: { model: string; data: string; validationData?: string; command?: string; date: string };
  /** True if nothing smaller met the budget. */
  isOriginal: boolean;
  /** Every model that was tried, and the position of the result among them. */
  candidates: Candidate[];
  chosen: number;
  layers: ThinnedLayer[];
  floatLayers: string[];
  sparseLayers: string[];
  tableBits?: number;
  /** Where the result has any: the layers whose weights have four bits, and its narrower hidden size. */
  fourBitLayers?: string[];
  hiddenSize?: number;
  /** Where it reads less than the original: the share of long texts' tokens that it skips, and its longest input. */
  skippedShare?: number;
  maxLength?: number;
  /** For a language model: each tensor's type in model.gguf. */
  tensorTypes?: Record<string, string>;
  /** How many answers changed, and the first of them. */
  changed: number;
  changes: ChangedAnswer[];
  notes: string[];
}
