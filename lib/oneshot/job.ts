import type { Quantizable } from '../algorithms/quantization/attach.js';
import type { ReadOptions } from '../data/tables/reading.js';
import type { StoredTensor, StoredTensors } from '../formats/safetensors.js';
import { hasClass } from '../match/modules.js';
import type { Staging } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import type { RecipeVariables } from '../recipe/variables.js';
import type { BlockwiseModifier } from '../schedule/blockwise.js';
import type { ScheduledModifierManager } from '../schedule/manager.js';
import type { DType } from '../tensor/dtype.js';
import type { CalibrationDataset } from './calibration-text.js';

/** The options of `oneshot`. */
export interface OneshotOptions {
  /** A folder, GGUF file, `zoo:` stub or hub id, which is read a block at a time; or a model, which is changed in place. */
  model: string | Module;
  recipe: string | URL | ScheduledModifierManager;
  recipeArgs?: RecipeVariables;
  dataset?: CalibrationDataset;
  textColumn?: string;
  /** Of a hub dataset. */
  datasetConfigName?: string;
  /** For a data file that cannot be read without them. */
  readOptions?: ReadOptions;
  /** The first 512, by default. */
  numCalibrationSamples?: number;
  /** 2048 by default, or the model's limit. */
  maxSeqLength?: number;
  /** Optional for a model in memory. */
  outputDir?: string;
  /** True stores pruned weights with bitmasks: smaller, but transformers and vLLM cannot read them. */
  sparseBitmask?: boolean;
  /** Stops after the current block. The same call later goes on from there. */
  signal?: AbortSignal;
  progress?: boolean;
}

/** What `oneshot` did. */
export interface OneshotResult {
  /** False when `signal` stopped the run. */
  finished: boolean;
  /** Of the Linear layers' weights, but for the output layer's. */
  sparsity: number;
  /** Of the weights that were written. */
  bytes?: number;
  usesBitmask: boolean;
}

/** Modules with their dotted names. */
export type Named = [string, Quantizable][];

/** A one-shot run, with its model and recipe opened. */
export interface Job extends Omit<OneshotOptions, 'model'> {
  model: Module;
  /** Where the weights are, for a model that is not in memory. */
  weights?: StoredTensors;
  manager: ScheduledModifierManager;
  modifiers: BlockwiseModifier[];
  /** Set where the head is rounded and stays the embedding too, which is then stored when the head is done. */
  sharedTable?: Pick<Staging, 'embedding' | 'head'>;
}

/** The dtype that a tensor was stored in; for a name that was not, the model's usual one. */
export function dtypeIn({ weights, model }: Job, name: string): DType {
  return (
    (weights?.get(name) ?? weights?.get('model.norm.weight') ?? model.parameters().at(0))?.dtype ?? 'float32'
  );
}

/** A table that no modifier changes, as it is stored. It can go from file to file. */
export function untouchedTable(
  { weights, modifiers }: Job,
  name: string,
  layer: Quantizable,
): StoredTensor | undefined {
  const stored = weights?.get(`${name}.weight`);
  const isUntouched =
    hasClass(layer, /^Embedding$/) &&
    !layer.weight_fake_quant &&
    !modifiers.some((modifier) => modifier.changes(name, layer));
  return isUntouched && stored?.pieces && !stored.blocks ? stored : undefined;
}
