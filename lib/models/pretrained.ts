import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { Checkpoint, FILES } from '../formats/checkpoint.js';
import { heritageOf } from '../formats/heritage.js';
import { isTorchScript, load as loadScript } from '../jit/script-model.js';
import type { Module } from '../nn/module.js';
import { findZooModel, isZooStub } from '../recipe/zoo.js';
import type { Tensor } from '../tensor/tensor.js';
import { fromConfig, guessConfig } from './architectures.js';
import { classCountOf, replaceHead } from './classifier-head.js';

/** A model that takes one tensor and gives one, as image classifiers do. */
export interface TensorModel extends Module {
  forward(input: Tensor): Tensor;
}

export interface PretrainedOptions {
  /** For a bare weights file whose architecture cannot be told from its names. */
  archKey?: string;
  /** Replaces the head if it has another number of classes. */
  numClasses?: number;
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
 * file or a `zoo:` stub. Name the class as the type argument for its exact type.
 */
export function fromPretrained<Model extends Module = TensorModel>(
  source: string,
  options: PretrainedOptions = {},
): Model {
  checkOptions('fromPretrained', options, ['archKey', 'numClasses']);
  const location = isZooStub(source) ? findZooModel(source) : source;
  const isScript = fs.statSync(location, { throwIfNoEntry: false })?.isFile() && isTorchScript(location);
  const model = isScript ? fromScript(location) : fromCheckpoint(new Checkpoint(location), options);
  fitHead(model, options.numClasses);
  return model.eval() as Model;
}
