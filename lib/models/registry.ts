import { InputError } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import { Checkpoint, type Config, heritageOf } from '../formats/checkpoint.js';
import type { Module } from '../nn/module.js';
import type { Tensor } from '../tensor/tensor.js';
import { ConvNet } from './convnet.js';

/** A model that takes one tensor and gives one, as image classifiers do. */
export interface TensorModel extends Module {
  forward(input: Tensor): Tensor;
}

/** By `model_type` in config.json. A new architecture is one more line. */
const ARCHITECTURES = new Map<string, (config: Config) => Module>([
  ['convnet', (config) => ConvNet.fromConfig(config)],
]);

export function fromConfig(config: Config): Module {
  const type = config.model_type;
  if (typeof type !== 'string') {
    throw new InputError(
      "The checkpoint's config.json names no model_type. For a class of your own, create it and call loadCheckpoint(model, path).",
    );
  }
  const build = ARCHITECTURES.get(type);
  if (!build)
    throw new InputError(`There is no architecture '${type}'.${suggest(type, ARCHITECTURES.keys())}`);
  const model = build(config);
  heritageOf(model).config = { ...heritageOf(model).config, ...config };
  return model;
}

/** Rebuilds a checkpoint's model, with its weights, in eval mode. Name the class for its exact type. */
export function fromPretrained<Model extends Module = TensorModel>(path: string): Model {
  const checkpoint = new Checkpoint(path);
  const model = fromConfig(checkpoint.config);
  checkpoint.loadInto(model);
  return model.eval() as Model;
}
