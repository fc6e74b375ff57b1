import fs from 'node:fs';
import path from 'node:path';
import { describeValue, InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { isTorchScript, load as loadScript } from '../interchange/torchscript/script-model.js';
import { labelConfig, labelsOf } from '../nn/class-names.js';
import { heritageOf, numberIn } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import { canonicalTask, findTask } from '../tasks/registry.js';
import type { Tensor } from '../tensor/tensor.js';
import { loadDecoder } from './decoders/load.js';
import { loadTextModel } from './encoders/load.js';
import { createVisionModel, guessConfig, modelKindOf, unknownModelType } from './registry.js';
import { classCountOf, replaceHead } from './vision/classifier-head.js';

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

const TORCHSCRIPT = 'torchscript';

/** Its checkpoints carry the file, which is the only description of its architecture. */
function fromScript(file: string): Module {
  const model = loadScript(file);
  Object.assign(heritageOf(model), {
    config: { model_type: TORCHSCRIPT },
    files: { [FILES.script]: fs.readFileSync(file) },
  });
  return model;
}

function fromCheckpoint(checkpoint: Checkpoint, { archKey }: PretrainedOptions): Module {
  const config = { ...guessConfig(checkpoint.weights.tensors), ...checkpoint.config };
  const type = checkpoint.config.model_type ?? archKey ?? checkpoint.weights.archKey ?? config.model_type;
  if (typeof type !== 'string') {
    throw new InputError(
      `Nothing in ${checkpoint.location} names its architecture. Give its arch key; or, for a class of your own, create it and call loadCheckpoint(model, path).`,
    );
  }
  const isHuggingFace = 'transformers_version' in checkpoint.config || 'vocab_size' in checkpoint.config;
  if (isHuggingFace && !modelKindOf(checkpoint.config)) throw unknownModelType(checkpoint.location, type);
  const model =
    type === TORCHSCRIPT
      ? fromScript(path.join(checkpoint.folder, FILES.script))
      : createVisionModel({ ...config, model_type: type });
  if (type === TORCHSCRIPT) {
    fitHead(model, numberIn(config, 'num_labels'));
    heritageOf(model).config = config;
  }
  checkpoint.loadInto(model);
  return model;
}

function fitHead(model: Module, numClasses: number | undefined): void {
  const count = classCountOf(model);
  if (numClasses !== undefined && count !== undefined && count !== numClasses) replaceHead(model, numClasses);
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
  const isScript = fs.statSync(location, { throwIfNoEntry: false })?.isFile() && isTorchScript(location);
  const checkpoint = isScript ? undefined : new Checkpoint(location);
  const kind = checkpoint && modelKindOf(checkpoint.config);
  const embeds =
    options.task !== undefined && kind === 'decoder' && findTask(options.task) === 'feature-extraction';
  if (checkpoint && (kind === 'encoder' || embeds)) return loadEncoder(checkpoint, options);
  if (checkpoint && kind === 'decoder') return loadDecoder(checkpoint);
  const model = checkpoint ? fromCheckpoint(checkpoint, options) : fromScript(location);
  fitHead(model, options.numClasses);
  return model;
}

/**
 * A model with its weights, in eval mode: from a checkpoint's folder, a weights file, a TorchScript
 * file, a `zoo:` stub or a hub id. A download blocks; `download` does not.
 * Name the class as the type argument for its exact type.
 */
export function fromPretrained<Model extends Module = TensorModel>(
  source: string,
  options: PretrainedOptions = {},
): Model {
  checkOptions('fromPretrained', options, ['archKey', 'numClasses', 'task', 'labels']);
  return loadModel(locateModel(source), options).eval() as Model;
}
