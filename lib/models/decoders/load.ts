import fs from 'node:fs';
import path from 'node:path';
import { isDirectory } from '../../common/files.js';
import { Checkpoint } from '../../formats/checkpoint.js';
import { CompressedCheckpoint } from '../../formats/compressed-tensors/read.js';
import { attachStoredRotations } from '../../formats/compressed-tensors/rotations.js';
import { withBlocks } from '../../formats/ggml-blocks.js';
import { isGguf } from '../../formats/gguf/read.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import { fromStoredForm } from '../../formats/stored-form.js';
import { GENERATION_FILE, readTokenizerFiles } from '../../formats/tokenizer-files.js';
import { locateModel } from '../../hub/locate.js';
import { checkState, loadState } from '../../nn/load-state.js';
import { provenanceOf } from '../../nn/provenance.js';
import { empty } from '../../tensor/create.js';
import { tidy, untracked } from '../../tensor/scope.js';
import { familyOf, modelKindOf } from '../registry.js';
import { CausalLM } from './causal-lm.js';
import { openGgufModel } from './gguf/read.js';

/** A decoder on the meta device, with its checked but unread weights. */
export interface LazyDecoder {
  model: CausalLM;
  weights: StoredTensors;
  /** Set if it is quantized already. */
  compressed?: CompressedCheckpoint;
  /** Tells it from other models, and from itself after a change. */
  identity: unknown;
}

/** transformers believes a stored head that differs from the embedding, whatever `tie_word_embeddings` says. */
function hasOwnHead({ tensors }: Checkpoint['weights']): boolean {
  const [table] = [...tensors]
    .filter(([name]) => /(^|\.)(embed_tokens|wte)\.weight$/.test(name))
    .map(([, stored]) => stored);
  const head = tensors.get('lm_head.weight');
  if (tensors.has('lm_head.weight_scale')) return true;
  return Boolean(head && table) && !tidy(() => head?.read().to('float32').equal(table.read().to('float32')));
}

function skeleton(checkpoint: Checkpoint): CausalLM {
  const { quantization_config: _, ...config } = checkpoint.config;
  const isTied = config.tie_word_embeddings ?? familyOf(config, 'decoder').defaults.tie_word_embeddings;
  if (isTied && hasOwnHead(checkpoint.weights)) config.tie_word_embeddings = false;
  const model = new CausalLM(config, { device: 'meta' }).eval();
  const generation = path.join(checkpoint.folder, GENERATION_FILE);
  Object.assign(
    provenanceOf(model).files,
    readTokenizerFiles(checkpoint.folder, checkpoint.config),
    fs.existsSync(generation) ? { [GENERATION_FILE]: fs.readFileSync(generation) } : {},
  );
  return model;
}

function allocated(model: CausalLM): CausalLM {
  for (const parameter of model.parameters()) untracked(() => parameter.become(empty(parameter.shape)));
  for (const parameter of model.parameters()) parameter.requiresGrad = true;
  return model;
}

/** In float32, whatever the file's type. */
export function loadDecoder(checkpoint: Checkpoint): CausalLM {
  const model = allocated(skeleton(checkpoint));
  checkpoint.loadInto(model);
  const { config = {} } = provenanceOf(model);
  for (const key of ['dtype', 'torch_dtype']) if (key in config) config[key] = 'float32';
  return model;
}

/** A GGUF file's model, in float32. */
export function loadGguf(location: string): CausalLM {
  const { model, weights } = openGgufModel(location);
  loadState(allocated(model), weights, true);
  return model;
}

/** The GGUF file that a location is, or that is a folder's only model. */
export function ggufAt(location: string): string | undefined {
  const isBareFolder = isDirectory(location) && !fs.existsSync(path.join(location, 'config.json'));
  const file = isBareFolder ? path.join(location, 'model.gguf') : location;
  return isGguf(file) ? file : undefined;
}

function decoderCheckpointAt(location: string): Checkpoint | undefined {
  const checkpoint = fs.existsSync(path.join(location, 'config.json')) ? new Checkpoint(location) : undefined;
  return checkpoint && modelKindOf(checkpoint.config) === 'decoder' ? checkpoint : undefined;
}

/** True for a GGUF file, or a folder with a language model. */
export function isDecoderAt(location: string): boolean {
  return (ggufAt(location) ?? decoderCheckpointAt(location)) !== undefined;
}

/** `undefined` for another kind of model, and for a checkpoint whose structure only loading can rebuild. */
export function openLazily(source: string): LazyDecoder | undefined {
  const location = locateModel(source);
  const gguf = ggufAt(location);
  if (gguf) return { ...openGgufModel(gguf), identity: [path.resolve(gguf), fs.statSync(gguf).mtimeMs] };
  const checkpoint = decoderCheckpointAt(location);
  if (!checkpoint || Object.keys(checkpoint.manifest.structure).length > 0) return undefined;
  const model = skeleton(checkpoint);
  const { config } = checkpoint;
  const tensors = attachStoredRotations(model, fromStoredForm(model, checkpoint.weights.tensors), config);
  const compressed = CompressedCheckpoint.describes(config)
    ? new CompressedCheckpoint(model, tensors, config)
    : undefined;
  const weights = withBlocks(compressed?.weights() ?? tensors, checkpoint.folder);

  checkState(model, weights, true);
  Object.assign(provenanceOf(model), { recipe: checkpoint.recipe, floatKeys: checkpoint.floatKeys });
  const files = fs
    .readdirSync(location)
    .map((name) => [name, fs.statSync(path.join(location, name)).mtimeMs]);
  return { model, weights, compressed, identity: [path.resolve(location), files] };
}
