// What `compress` found, for any kind of model.
import os from 'node:os';
import type { Kept } from '../../evaluation/estimate.js';
import type { ChangedAnswer } from '../../evaluation/grader.js';
import type { UnitGroup } from '../../nn/abilities.js';
import { usableCores } from '../../runtime/hosts/node-cores.js';
import type { Candidate } from '../candidate.js';

/** One model's figures. Both models run in the same engine. */
export interface Figures {
  metric: number;
  /** The median for one example alone. A language model's speeds are libtorch's, and say nothing of llama.cpp's. */
  latencyMs: number;
  /** Examples a second, when they come together. */
  throughput: number;
  /** Of the original's weights; of the result's one file, which is all that serving needs. */
  bytes: number;
}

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
  keep: number;
  /** False if it was stopped before its time was used. */
  finished: boolean;
  seconds: number;
  /** Where the figures were measured. */
  machine: { cpu: string; threads: number; engine: 'runtime' | 'libtorch' };
  examples: { training: number; choosing: number; final: number };
  original: Figures;
  result: Figures;
  /** The result's share of the original's metric on the final examples, and whether that reaches `keep`. */
  kept: Kept;
  meetsBudget: boolean;
  /** True if nothing smaller met the budget. */
  isOriginal: boolean;
  /** Every model that was tried, and the position of the result among them. */
  candidates: Candidate[];
  chosen: number;
  layers: ThinnedLayer[];
  floatLayers: string[];
  sparseLayers: string[];
  tableBits?: number;
  /** For a language model: each tensor's type in model.gguf. */
  tensorTypes?: Record<string, string>;
  /** How many answers changed, and the first of them. */
  changed: number;
  changes: ChangedAnswer[];
  notes: string[];
}

/** Where figures are measured. */
export function machineWith(engine: CompressReport['machine']['engine']): CompressReport['machine'] {
  return { cpu: os.cpus().at(0)?.model ?? os.arch(), threads: usableCores(), engine };
}
