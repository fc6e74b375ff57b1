import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { locateModel } from '../hub/locate.js';
import { isTorchScript, load as loadScript } from '../interchange/torchscript/script-model.js';
import { heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import type { Tensor } from '../tensor/tensor.js';
import { fromConfig, guessConfig } from './architectures.js';
import { isDecoderConfig } from './decoders/config.js';
import { loadDecoder } from './decoders/load.js';
import { canonicalTask, labelConfig, labelsOf } from './encoders/config.js';
import { isTextConfig, loadTextModel } from './encoders/load.js';
import { classCountOf, replaceHead } from './vision/classifier-head.js';

/** A model that takes one tensor and gives one, as image classifiers do. */
export interface TensorModel extends Module {
  forward(input: Tensor): Tensor;
}

export interface PretrainedOptions {
  /** For a bare weights file whose architecture cannot be told from its names. */
  archKey?: string;
  /** Replaces the head if it has another number of classes. */
  numClasses?: number;
  /** For a text model: the head to give it, such as `'text-classification'`, and its labels' names. */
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
  const model =
    type === TORCHSCRIPT
      ? fromScript(path.join(checkpoint.folder, FILES.script))
      : fromConfig({ ...config, model_type: type });
  if (type === TORCHSCRIPT) {
    fitHead(model, config.num_labels as number | undefined);
    heritageOf(model).config = config;
  }
  checkpoint.loadInto(model);
  return model;
}

function fitHead(model: Module, numClasses: number | undefined): void {
  const count = classCountOf(model);
  if (numClasses !== undefined && count !== undefined && count !== numClasses) replaceHead(model, numClasses);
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
  const location = locateModel(source);
  const isScript = fs.statSync(location, { throwIfNoEntry: false })?.isFile() && isTorchScript(location);
  const checkpoint = isScript ? undefined : new Checkpoint(location);
  if (checkpoint && isDecoderConfig(checkpoint.config)) return loadDecoder(checkpoint) as Module as Model;
  if (checkpoint && isTextConfig(checkpoint.config)) {
    const {
      task,
      numClasses,
      labels = numClasses === undefined ? undefined : labelsOf({ num_labels: numClasses }),
    } = options;
    const model: Module = loadTextModel(
      checkpoint,
      task === undefined ? undefined : canonicalTask(task),
      labels ? labelConfig(labels) : {},
    );
    return model.eval() as Model;
  }
  const model = checkpoint ? fromCheckpoint(checkpoint, options) : fromScript(location);
  fitHead(model, options.numClasses);
  return model.eval() as Model;
}
