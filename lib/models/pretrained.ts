import fs from 'node:fs';
import path from 'node:path';
import { describeValue, InputError } from '../common/errors.js';
import { isDirectory, readJsonObject } from '../common/files.js';
import { checkOptions, definedOnly, present } from '../common/objects.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { findLoneOnnx } from '../formats/weights.js';
import { locateModel } from '../hub/locate.js';
import { labelConfig } from '../nn/class-names.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { labelsOf, numberIn } from '../runtime/format/config.js';
import { PROCESSING_KEY } from '../runtime/images/processing.js';
import { canonicalTask, findTask } from '../runtime/tasks/registry.js';
import type { Tensor } from '../tensor/tensor.js';
import { ggufAt, loadDecoder, loadGguf } from './decoders/load.js';
import { loadTextModel } from './encoders/load.js';
import { openProgram, programFormatNamed, programFormatOf } from './programs.js';
import {
  createVisionModel,
  guessConfig,
  modelKindOf,
  unknownModelType,
  visionFamilyNamed,
} from './registry.js';
import { classCountOf, replaceHead, restoreHead } from './vision/classifier-head.js';
import { hubImageConfig, PROCESSOR_FILE } from './vision/hub-folder.js';

/** A model that takes one tensor and gives one, as image classifiers do. */
export interface TensorModel extends Module {
  forward(input: Tensor): Tensor;
}

/** The options of `fromPretrained`. */
export interface PretrainedOptions {
  /** For a bare weights file whose architecture cannot be told from its names. */
  archKey?: string;
  /** Replaces the head if it has another number of classes. */
  numClasses?: number;
  /** For a text model: the head to give it, such as `'text-classification'` or `'feature-extraction'`, and its labels' names. */
  task?: string;
  labels?: readonly string[];
}

/** transformers needs its own file of image settings beside a checkpoint. */
function carryProcessor(model: Module, folder: string): void {
  const file = path.join(folder, PROCESSOR_FILE);
  if (fs.existsSync(file)) provenanceOf(model).files[PROCESSOR_FILE] = fs.readFileSync(file);
}

/** The program in a folder that has no other weights, with what the folder says of its classes and images. */
function fromOnnxFolder(folder: string, file: string): Module {
  const model = openProgram(file, present(programFormatOf(file)));
  const location = path.join(folder, FILES.config);
  const config = fs.existsSync(location) ? readJsonObject(location, 'model config') : {};
  const {
    id2label,
    [PROCESSING_KEY]: processing,
    input_shape: shape,
  } = { ...config, ...hubImageConfig(folder, config) };
  const provenance = provenanceOf(model);
  provenance.config = {
    ...definedOnly({ id2label, [PROCESSING_KEY]: processing, input_shape: shape }),
    // A size that the file fixes counts, whatever the folder says.
    ...provenance.config,
  };
  return model;
}

/** The folder whose files describe a model of images in this file: its own, or the one above `onnx/`. */
function describingFolderOf(file: string): string | undefined {
  const own = path.resolve(path.dirname(file));
  const describes = (folder: string): boolean => {
    const config = path.join(folder, FILES.config);
    const isOurs =
      path.basename(file) === 'model.onnx' &&
      fs.existsSync(config) &&
      PROCESSING_KEY in readJsonObject(config, 'model config');
    return isOurs || fs.existsSync(path.join(folder, PROCESSOR_FILE));
  };
  return (path.basename(own) === 'onnx' ? [own, path.dirname(own)] : [own]).find(describes);
}

function fromCheckpoint(checkpoint: Checkpoint, { archKey }: PretrainedOptions): Module {
  const isFolder = isDirectory(checkpoint.location);
  const stated = {
    ...checkpoint.config,
    ...(isFolder && hubImageConfig(checkpoint.folder, checkpoint.config)),
  };
  const config = { ...guessConfig(checkpoint.weights.tensors), ...stated };
  const type = stated.model_type ?? archKey ?? checkpoint.weights.archKey ?? config.model_type;
  if (typeof type !== 'string') {
    throw new InputError(
      `Nothing in ${checkpoint.location} names its architecture. Give its arch key; or, for a class of your own, create it and call loadCheckpoint(model, path).`,
    );
  }
  const isHuggingFace = 'transformers_version' in checkpoint.config || 'vocab_size' in checkpoint.config;
  if (isHuggingFace && !modelKindOf(checkpoint.config)) throw unknownModelType(checkpoint.location, type);
  const format = programFormatNamed(type);
  const model = format
    ? openProgram(path.join(checkpoint.folder, format.fileName), format)
    : createVisionModel({ ...config, model_type: type });
  if (format) {
    restoreHead(model, numberIn(config, 'num_labels') ?? 0, checkpoint.weights.tensors);
    provenanceOf(model).config = config;
  }
  checkpoint.loadInto(model, { rename: format ? undefined : visionFamilyNamed(type).rename });
  if (isFolder) carryProcessor(model, checkpoint.folder);
  return model;
}

function withHead(model: Module, numClasses: number | undefined): Module {
  if (numClasses !== undefined && classCountOf(model) !== numClasses) replaceHead(model, numClasses);
  return model;
}

function loadEncoder(checkpoint: Checkpoint, { task, numClasses, labels }: PretrainedOptions): Module {
  if (labels && !Array.isArray(labels satisfies unknown)) {
    throw new InputError(`labels must be a list of names, but got ${describeValue(labels)}.`);
  }
  const names = labels ?? (numClasses === undefined ? undefined : labelsOf({ num_labels: numClasses }));
  return loadTextModel(
    checkpoint,
    task === undefined ? undefined : canonicalTask(task),
    names ? labelConfig(names) : {},
  );
}

function loadModel(location: string, options: PretrainedOptions): Module {
  const gguf = ggufAt(location);
  if (gguf) return loadGguf(gguf);
  // Given a task, an encoder's ONNX file is only its weights.
  const loneOnnx = options.task === undefined ? findLoneOnnx(location) : undefined;
  if (loneOnnx) return withHead(fromOnnxFolder(location, loneOnnx), options.numClasses);
  const format = programFormatOf(location);
  if (format) {
    const folder = describingFolderOf(location);
    return withHead(
      folder ? fromOnnxFolder(folder, location) : openProgram(location, format),
      options.numClasses,
    );
  }
  const checkpoint = new Checkpoint(location);
  const kind = modelKindOf(checkpoint.config);
  const asked = options.task === undefined ? undefined : findTask(options.task);
  const encodes = kind === 'decoder' && (asked === 'feature-extraction' || asked === 'text-classification');
  if (kind === 'encoder' || encodes) return loadEncoder(checkpoint, options);
  return kind === 'decoder'
    ? loadDecoder(checkpoint)
    : withHead(fromCheckpoint(checkpoint, options), options.numClasses);
}

/**
 * A model with its weights, in eval mode: from a checkpoint's folder, a weights file, an ONNX, torch.export,
 * TorchScript or GGUF file, a `zoo:` stub or a hub id. A download blocks; `download` does not.
 * Name the class as the type argument for its exact type.
 *
 * @example
 * ```ts
 * import { models } from 'sparsetorch';
 *
 * const model = models.fromPretrained<models.TextModel>('my-model');
 * console.log(model.namedParameters().map(([name]) => name));
 * ```
 */
export function fromPretrained<Model extends Module = TensorModel>(
  source: string,
  options: PretrainedOptions = {},
): Model {
  checkOptions('fromPretrained', options, ['archKey', 'numClasses', 'task', 'labels']);
  return loadModel(locateModel(source), options).eval() as Model;
}
