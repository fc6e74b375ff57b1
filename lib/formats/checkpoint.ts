// A checkpoint is a folder that Hugging Face tools also open. docs/checkpoints.md has the layout.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { isDirectory, readJson, readText, writeAtomically, writeJson } from '../common/files.js';
import { checkOptions, isPlainObject, type Json } from '../common/objects.js';
import type { Module } from '../nn/module.js';
import { quantizersIn, uncalibratedError } from '../quantization/fake-quantize.js';
import {
  describeQuantization,
  type QuantizationStructure,
  rebuildQuantization,
} from '../quantization/structure.js';
import { tidy } from '../tensor/scope.js';
import { extractTensors, insertTensors } from './mixed-state.js';
import { openSafetensors, readAll, type StoredTensors, writeSafetensors } from './safetensors.js';

const FORMAT_VERSION = 1;

export const FILES = {
  weights: 'model.safetensors',
  config: 'config.json',
  recipe: 'recipe.yaml',
  manifest: 'sparsetorch.json',
  trainingState: 'training_state.json',
  trainingTensors: 'training_state.safetensors',
};

export type Config = Record<string, Json>;

interface Manifest {
  format_version: number;
  /** What to rebuild before the weights load. */
  structure: { quantization?: QuantizationStructure };
  metadata: Record<string, Json>;
}

/** What a model carries from the checkpoint that it came from to the next one. */
export interface Heritage {
  config?: Config;
  /** Every stage applied so far. */
  recipe?: string;
}

const heritages = new WeakMap<Module, Heritage>();

export function heritageOf(model: Module): Heritage {
  if (!heritages.has(model)) heritages.set(model, {});
  return heritages.get(model) as Heritage;
}

export interface SaveOptions {
  /** YAML text; by default, that of the checkpoint that the model was loaded from. */
  recipe?: string;
  metadata?: Readonly<Record<string, Json>>;
}

/** Writes a new folder, which appears whole or not at all. */
export function writeCheckpoint(
  model: Module,
  folder: string,
  options: SaveOptions & { trainingState?: unknown },
): void {
  if (fs.existsSync(folder) && (!isDirectory(folder) || fs.readdirSync(folder).length > 0)) {
    throw new InputError(`${folder} exists and is not empty. Choose another folder, or delete this one.`);
  }
  const heritage = heritageOf(model);
  const { recipe = heritage.recipe, metadata = {}, trainingState } = options;
  const manifest: Manifest = {
    format_version: FORMAT_VERSION,
    structure: { quantization: describeQuantization(model) },
    metadata,
  };
  // A run in progress may be saved at any step; it goes on calibrating when it resumes.
  const uncalibrated = quantizersIn(model).filter((quantizer) => !quantizer.isCalibrated);
  if (uncalibrated.length > 0 && trainingState === undefined) throw uncalibratedError(uncalibrated);
  // A tied weight is stored once, under its first name.
  const seen = new Set<unknown>();
  const weights = Object.fromEntries(
    model.namedState().filter(([, tensor]) => !seen.has(tensor) && seen.add(tensor)),
  );

  writeAtomically(folder, (draft) => {
    const file = (name: string): string => path.join(draft, name);
    fs.mkdirSync(draft);
    writeSafetensors(file(FILES.weights), weights);
    writeJson(file(FILES.config), heritage.config ?? { architectures: [model.classNames()[0]] });
    writeJson(file(FILES.manifest), manifest);
    if (recipe !== undefined) fs.writeFileSync(file(FILES.recipe), recipe);
    if (trainingState === undefined) return;
    const { json, tensors } = extractTensors(trainingState);
    writeJson(file(FILES.trainingState), json);
    writeSafetensors(file(FILES.trainingTensors), tensors);
  });
}

/** The `checkpoint-STEP` folders of a run, oldest first. */
export function stepCheckpoints(outputDir: string): string[] {
  const names = isDirectory(outputDir)
    ? fs.readdirSync(outputDir).filter((name) => /^checkpoint-\d+$/.test(name))
    : [];
  return names
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    .map((name) => path.join(outputDir, name));
}

export class Checkpoint {
  readonly folder: string;
  readonly manifest: Manifest;

  /** Opens a checkpoint's folder; or an unfinished run's, which stands for its latest checkpoint. */
  constructor(location: string) {
    if (!isDirectory(location))
      throw new InputError(`There is no checkpoint folder at ${location}. Check the path.`);
    const isWhole = fs.existsSync(path.join(location, FILES.weights));
    const folder = isWhole ? location : stepCheckpoints(location).at(-1);
    if (!folder)
      throw new InputError(
        `${location} is no checkpoint: it has no ${FILES.weights}, and no checkpoint-STEP folder.`,
      );
    this.folder = folder;
    this.manifest = {
      format_version: FORMAT_VERSION,
      structure: {},
      metadata: {},
      ...this.object(FILES.manifest),
    };
    if (this.manifest.format_version > FORMAT_VERSION) {
      throw new InputError(
        `${folder} has format version ${this.manifest.format_version}, and this sparsetorch reads up to ${FORMAT_VERSION}. Upgrade it.`,
      );
    }
  }

  private file(name: string): string {
    return path.join(this.folder, name);
  }

  private object(name: string): Config | undefined {
    if (!fs.existsSync(this.file(name))) return undefined;
    const value = readJson(this.file(name), 'checkpoint file');
    if (!isPlainObject(value)) throw new InputError(`${this.file(name)} must hold a JSON object.`);
    return value as Config;
  }

  get config(): Config {
    return this.object(FILES.config) ?? {};
  }

  get recipe(): string | undefined {
    return fs.existsSync(this.file(FILES.recipe)) ? readText(this.file(FILES.recipe), 'recipe') : undefined;
  }

  weights(): StoredTensors {
    return openSafetensors(this.file(FILES.weights));
  }

  trainingState(): unknown {
    const json = this.object(FILES.trainingState);
    if (!json)
      throw new InputError(
        `${this.folder} holds weights, but no training state to resume. Start a new run from it.`,
      );
    return insertTensors(json, openSafetensors(this.file(FILES.trainingTensors)));
  }

  loadInto(model: Module): void {
    const { quantization } = this.manifest.structure;
    if (quantization) rebuildQuantization(model, quantization);
    tidy(() => void model.loadStateDict(readAll(this.weights())));
    const heritage = heritageOf(model);
    heritage.config ??= this.config;
    heritage.recipe = this.recipe;
  }
}

/** Saves a model's weights, and the recipe that made them, as a new folder. */
export function saveCheckpoint(model: Module, folder: string, options: SaveOptions = {}): void {
  checkOptions('saveCheckpoint', options, ['recipe', 'metadata']);
  writeCheckpoint(model, folder, options);
}

/** Loads a checkpoint into a model of the class that it was saved from, and returns the model. */
export function loadCheckpoint<Model extends Module>(model: Model, folder: string): Model {
  new Checkpoint(folder).loadInto(model);
  return model;
}
