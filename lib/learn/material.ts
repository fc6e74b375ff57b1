// What `learn` needs to know of its examples and their encoder, whether they are texts or images.
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import type { Executor } from '../runtime/engine/executor.js';
import type { Config } from '../runtime/format/config.js';

/** One text or image. */
export interface Example {
  /** For people: the text or the file, and where it stands. */
  shown: string;
  place: string;
  /** Copies share it. */
  key: string;
  /** The classes that hold, by number. Absent if it has no label. */
  classes?: number[];
  /** It is a class's name or description, and no row of the data. */
  isDescription?: boolean;
}

/** Examples go by their positions. */
export interface Material {
  kind: 'text' | 'image';
  /** For people: the encoder's name and why it was chosen, and what the data was taken for. */
  encoder: string;
  reason?: string;
  columns?: string;
  notes: string[];
  names: string[];
  /** Any number of classes may hold for an example. */
  hasLabelSets: boolean;
  examples: Example[];
  /** The encoder, with a Linear head that is yet to be fitted. */
  model: Module;
  /** Those that went into downloading it. */
  downloadSeconds: number;
  /** `seed` asks for a batch to train on. */
  batch(positions: readonly number[], seed?: number): Inputs | Promise<Inputs>;
  /** The outputs of a model in the runtime, which has this config. */
  run(executor: Executor, config: Config, positions: readonly number[]): Promise<Float32Array[]>;
  /** Writes examples into a folder, as `compress` reads them, and returns the path to give it. */
  write(positions: readonly number[], folder: string, withLabels: boolean): string;
}
