// A checkpoint is a folder that Hugging Face tools also open. docs/training.md has the layout.
import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn, uncalibratedError } from '../algorithms/quantization/fake-quantize.js';
import {
  describeQuantization,
  type QuantizationStructure,
  rebuildQuantization,
} from '../algorithms/quantization/structure.js';
import { restoreStructure } from '../algorithms/thinning/surgery.js';
import { checkText, InputError, listSome, printable, warn } from '../common/errors.js';
import { isDirectory, readJsonObject, readText, writeAtomically, writeJson } from '../common/files.js';
import { checkOptions, type Json, uniqueBy } from '../common/objects.js';
import { checkModule, type Module, type StateDict } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import type { Config } from '../runtime/format/config.js';
import { CompressedCheckpoint } from './compressed-tensors/read.js';
import { attachStoredRotations } from './compressed-tensors/rotations.js';
import { configText, floatKeysIn } from './config-text.js';
import { type LoadPolicy, loadWeights } from './load-weights.js';
import { extractTensors, insertTensors } from './mixed-state.js';
import { openSafetensors, readAll, writeSafetensors } from './safetensors.js';
import { fromStoredForm, toStoredForm } from './stored-form.js';
import { isModuleWeights, sentenceModuleFolders, writeFiles } from './tokenizer-files.js';
import {
  findLoneOnnx,
  findWeightsFile,
  openWeights,
  type Weights,
  withoutWrapperPrefixes,
} from './weights.js';

/** The version of the checkpoints that are written, and the newest that is read. */
export const FORMAT_VERSION = 1;

/** The files of a checkpoint. */
export const FILES = {
  weights: 'model.safetensors',
  config: 'config.json',
  recipe: 'recipe.yaml',
  manifest: 'sparsetorch.json',
  ggmlBlocks: 'model.ggml-blocks',

  trainingState: 'training_state.json',
  trainingTensors: 'training_state.safetensors',
};

interface Manifest {
  format_version: number;
  /** What to rebuild before the weights load. */
  structure: {
    quantization?: QuantizationStructure;
    shapes?: Record<string, number[]>;
    removed_layers?: string[];
    kept_units?: Record<string, number[]>;
  };
  metadata: Record<string, Json>;
}

/** The options of `saveCheckpoint`. */
export interface SaveOptions {
  /** YAML text; by default, that of the checkpoint that the model was loaded from. */
  recipe?: string;
  metadata?: Readonly<Record<string, Json>>;
}

/** sentence-transformers reads a module's weights from the module's own folder, so those must follow the model's. */
function rewriteModuleWeights(folder: string, files: string[], weights: StateDict): void {
  for (const file of files.filter(isModuleWeights)) {
    const module = path.dirname(file);
    const own = Object.entries(weights).filter(
      ([name]) => name.startsWith(`${module}.`) && /\.(weight|bias)$/.test(name),
    );
    if (own.length === 0) continue;
    fs.rmSync(path.join(folder, file));
    const named = Object.fromEntries(own.map(([name, values]) => [name.slice(module.length + 1), values]));
    writeSafetensors(path.join(folder, module, FILES.weights), named);
  }
}

/** Refuses a model that has seen no data. In one that has, a quantizer without a scale is in a layer that never ran. */
function checkCalibration(model: Module): void {
  const quantizers = quantizersIn(model);
  const uncalibrated = quantizers.filter(({ isCalibrated }) => !isCalibrated);
  if (uncalibrated.length === 0) return;
  const hasRun = quantizers.some(({ role, scale }) => role === 'activation' && scale.numel() > 0);
  if (!hasRun) throw uncalibratedError(uncalibrated);
  warn(
    `these never ran, and are saved with no scale: ${printable(listSome(uncalibrated.map(({ name }) => name)))}.`,
  );
}

/** Writes a new folder, which appears whole or not at all. */
export function writeCheckpoint(
  model: Module,
  folder: string,
  options: SaveOptions & { trainingState?: unknown },
): void {
  checkText("The checkpoint's folder", folder);
  checkModule(model);
  if (fs.existsSync(folder) && (!isDirectory(folder) || fs.readdirSync(folder).length > 0)) {
    throw new InputError(`${folder} exists and is not empty. Choose another folder, or delete this one.`);
  }
  const provenance = provenanceOf(model);
  const { recipe = provenance.recipe, metadata = {}, trainingState } = options;
  const manifest: Manifest = {
    format_version: FORMAT_VERSION,
    structure: {
      quantization: describeQuantization(model),
      shapes: provenance.shapes,
      removed_layers: provenance.removedLayers,
      kept_units: provenance.keptUnits,
    },
    metadata,
  };
  // A run in progress may be saved at any step; it goes on calibrating when it resumes.
  if (trainingState === undefined) checkCalibration(model);
  // A tied weight is stored once, under its first name.
  const weights = Object.fromEntries(uniqueBy(model.namedState(), ([, tensor]) => tensor));

  writeAtomically(folder, (draft) => {
    const file = (name: string): string => path.join(draft, name);
    fs.mkdirSync(draft);
    writeSafetensors(file(FILES.weights), toStoredForm(model, weights));
    const config = provenance.config ?? { architectures: [model.classNames()[0]] };
    fs.writeFileSync(file(FILES.config), configText(config, provenance.floatKeys));
    writeJson(file(FILES.manifest), manifest);
    writeFiles(draft, provenance.files);
    rewriteModuleWeights(draft, Object.keys(provenance.files), weights);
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

function folderWithWeights(folder: string): string {
  if (findWeightsFile(folder)) return folder;
  const encoder = sentenceModuleFolders(folder).find((name) => name.startsWith('0_'));
  return stepCheckpoints(folder).at(-1) ?? path.join(folder, encoder ?? '');
}

/** A stored model, of which no tensor has been read yet. */
export class Checkpoint {
  readonly folder: string;
  readonly weights: Weights;
  readonly manifest: Manifest;
  /** A bare weights file has no files beside it that belong to it. */
  private readonly isBare: boolean;
  private readonly givenConfig: Config | undefined;

  /** Opens a checkpoint's folder, a weights file, or an unfinished run's folder for its latest checkpoint. `instead` is another file of weights, or a model in memory, in the place of a folder's own. */
  constructor(
    readonly location: string,
    instead?: string | { config: Config; weights: Weights },
  ) {
    if (!fs.existsSync(location)) {
      throw new InputError(`There is no checkpoint at ${location}. Check the path.`);
    }
    this.isBare = !isDirectory(location);
    this.folder = this.isBare ? path.dirname(location) : folderWithWeights(location);
    const file = this.isBare
      ? location
      : (instead ?? findWeightsFile(this.folder) ?? findLoneOnnx(this.folder));
    if (!file) {
      throw new InputError(
        `${location} is no checkpoint: it has no ${FILES.weights}, pytorch_model.bin or checkpoint-STEP folder.`,
      );
    }
    this.isBare &&= file !== findWeightsFile(this.folder) || !fs.existsSync(this.file(FILES.manifest));
    this.weights = typeof file === 'string' ? openWeights(file) : file.weights;
    this.givenConfig = typeof file === 'string' ? undefined : file.config;
    this.manifest = {
      format_version: FORMAT_VERSION,
      structure: {},
      metadata: {},
      ...(!this.givenConfig && this.object(FILES.manifest)),
    };
    if (this.manifest.format_version > FORMAT_VERSION) {
      throw new InputError(
        `${this.folder} has format version ${this.manifest.format_version}, and this sparsetorch reads up to ${FORMAT_VERSION}. Upgrade it.`,
      );
    }
  }

  /** Its folder; or the one above, where early sentence-transformers models have their other modules. */
  get root(): string {
    return /^0_/.test(path.basename(this.folder)) && this.folder !== this.location
      ? this.location
      : this.folder;
  }

  private file(name: string): string {
    return path.join(this.folder, name);
  }

  private has(name: string): boolean {
    return !this.isBare && fs.existsSync(this.file(name));
  }

  private object(name: string): Config | undefined {
    return this.has(name) ? readJsonObject(this.file(name), 'checkpoint file') : undefined;
  }

  get config(): Config {
    return this.givenConfig ?? this.object(FILES.config) ?? {};
  }

  get floatKeys(): string[] | undefined {
    return this.has(FILES.config)
      ? floatKeysIn(readText(this.file(FILES.config), 'checkpoint file'))
      : undefined;
  }

  get recipe(): string | undefined {
    return this.has(FILES.recipe) ? readText(this.file(FILES.recipe), 'recipe') : this.weights.recipe;
  }

  trainingState(): unknown {
    const json = this.object(FILES.trainingState);
    if (!json) {
      throw new InputError(
        `${this.folder} holds weights, but no training state to resume. Start a new run from it.`,
      );
    }
    return insertTensors(json, openSafetensors(this.file(FILES.trainingTensors)));
  }

  loadInto(model: Module, policy?: LoadPolicy): void {
    const {
      quantization,
      shapes,
      removed_layers: removedLayers,
      kept_units: keptUnits,
    } = this.manifest.structure;
    restoreStructure(model, { shapes, removedLayers, keptUnits });
    if (quantization && policy?.keepsQuantization !== false) rebuildQuantization(model, quantization);
    const { config } = this;
    const tensors = attachStoredRotations(model, fromStoredForm(model, this.weights.tensors), config);
    const compressed = CompressedCheckpoint.describes(config)
      ? new CompressedCheckpoint(model, tensors, config)
      : undefined;

    loadWeights(model, compressed?.weights() ?? tensors, policy);
    if (policy?.keepsQuantization !== false) compressed?.attachQuantizers();
    const provenance = provenanceOf(model);
    // The weights in memory are plain, and are saved so.
    const { quantization_config: _, ...plain } = provenance.config ?? config;
    provenance.config = plain;
    provenance.floatKeys = this.floatKeys;
    provenance.recipe = this.recipe;
  }
}

/** Saves a model's weights, and the recipe that made them, as a new folder. */
export function saveCheckpoint(model: Module, folder: string, options: SaveOptions = {}): void {
  checkOptions('saveCheckpoint', options, ['recipe', 'metadata']);
  writeCheckpoint(model, folder, options);
}

/** Loads a checkpoint's folder, or a PyTorch or safetensors file, into a model, and returns the model. */
export function loadCheckpoint<Model extends Module>(model: Model, location: string): Model {
  checkModule(model);
  new Checkpoint(location).loadInto(model);
  return model;
}

/** The tensors of a checkpoint's folder, or of a PyTorch or safetensors file, in their own dtypes. */
export function readStateDict(location: string): StateDict {
  return readAll(withoutWrapperPrefixes(new Checkpoint(location).weights.tensors));
}
