import fs from 'node:fs';
import path from 'node:path';
import { warn } from '../../common/errors.js';
import { Checkpoint } from '../../formats/checkpoint.js';
import { CompressedCheckpoint } from '../../formats/compressed-tensors/read.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import { readTokenizerFiles } from '../../formats/tokenizer-files.js';
import { locateModel } from '../../hub/locate.js';
import { heritageOf } from '../../nn/heritage.js';
import { checkState } from '../../nn/load-state.js';
import { empty } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import { modelKindOf } from '../registry.js';
import { CausalLM } from './causal-lm.js';

/** Older files store these, though they follow from the config. */
const isDerived = (name: string): boolean => name.endsWith('.inv_freq');

function skeleton(checkpoint: Checkpoint): CausalLM {
  const { quantization_config: _, ...config } = checkpoint.config;
  const model = new CausalLM(config, { device: 'meta' }).eval();
  const generation = path.join(checkpoint.folder, 'generation_config.json');
  Object.assign(
    heritageOf(model).files,
    readTokenizerFiles(checkpoint.folder, checkpoint.config),
    fs.existsSync(generation) ? { [path.basename(generation)]: fs.readFileSync(generation) } : {},
  );
  return model;
}

/** In float32, whatever the file's type. */
export function loadDecoder(checkpoint: Checkpoint): CausalLM {
  const model = skeleton(checkpoint);
  for (const parameter of model.parameters()) untracked(() => parameter.become(empty(parameter.shape)));
  for (const parameter of model.parameters()) parameter.requiresGrad = true;
  checkpoint.loadInto(model, { rename: (name) => (isDerived(name) ? undefined : name) });
  const { config = {} } = heritageOf(model);
  for (const key of ['dtype', 'torch_dtype']) if (key in config) config[key] = 'float32';
  return model;
}

/** A decoder on the meta device, with its checked but unread weights; `undefined` for another kind of model. */
export function openLazily(
  source: string,
): { model: CausalLM; weights: StoredTensors; identity: unknown } | undefined {
  const location = locateModel(source);
  const checkpoint = fs.existsSync(path.join(location, 'config.json')) ? new Checkpoint(location) : undefined;
  if (!checkpoint || modelKindOf(checkpoint.config) !== 'decoder') return undefined;
  const model = skeleton(checkpoint);
  const {
    config,
    weights: { tensors },
  } = checkpoint;
  const isCompressed = CompressedCheckpoint.describes(config);
  if (isCompressed && [...tensors.keys()].some((name) => name.endsWith('_scale'))) {
    warn(`${source} is quantized already; the recipe starts from its rounded weights.`);
  }
  const weights = new Map(
    [...(isCompressed ? new CompressedCheckpoint(model, tensors, config).weights() : tensors)].filter(
      ([name]) => !isDerived(name),
    ),
  );
  checkState(model, weights, true);
  heritageOf(model).recipe = checkpoint.recipe;
  const files = fs
    .readdirSync(location)
    .map((name) => [name, fs.statSync(path.join(location, name)).mtimeMs]);
  return { model, weights, identity: [path.resolve(location), files] };
}
