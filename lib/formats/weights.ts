// Weights in any of the forms that users bring.
import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile } from '../common/binary-file.js';
import { InputError, listSome, memberOf } from '../common/errors.js';
import { isDirectory, readJson } from '../common/files.js';
import { isPlainObject } from '../common/objects.js';
import { importOnnx } from '../interchange/onnx/import/import.js';
import { Placeholder } from './pickle.js';
import { openSafetensors, type StoredTensors } from './safetensors.js';
import { needsPython, openTorchSave, SavedTensor } from './torch-save.js';

/** A weights file, of which no tensor has been read yet. */
export interface Weights {
  tensors: StoredTensors;
  /** SparseML stores these two beside the weights. */
  recipe?: string;
  archKey?: string;
}

const FILE_NAMES = [
  'model.safetensors',
  'model.safetensors.index.json',
  'pytorch_model.bin',
  'pytorch_model.bin.index.json',
  'model.pth',
];
const NESTING_KEYS = ['state_dict', 'model', 'model_state_dict', 'model_state', 'net', 'module'];
/** What DataParallel and torch.compile put before every name. */
const WRAPPER_PREFIXES = ['module.', '_orig_mod.'];

/** The file in a folder that holds or lists its weights. */
export function findWeightsFile(folder: string): string | undefined {
  return FILE_NAMES.map((name) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

/** Where the hub's folders have ONNX: in float first. */
export const ONNX_FILES = ['model.onnx', 'onnx/model.onnx', 'onnx/model_quantized.onnx'];

/** The ONNX file of a folder that has no other weights. */
export function findLoneOnnx(folder: string): string | undefined {
  if (!isDirectory(folder) || findWeightsFile(folder)) return undefined;
  return ONNX_FILES.map((name) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

/** The tensors of an ONNX file's layers, under the names that PyTorch gave them. */
function openOnnx(file: string): StoredTensors {
  const state = importOnnx(file).model.namedState();
  return new Map(
    state.map(([name, values]) => [
      name,
      { shape: values.shape, dtype: values.dtype, read: () => values.detach() },
    ]),
  );
}

function openShards(index: string): StoredTensors {
  const shardOf = memberOf(readJson(index, 'shard index'), 'weight_map');
  if (!isPlainObject(shardOf)) throw new InputError(`${index} has no weight_map, so it is no shard index.`);
  const shards = new Map<string, StoredTensors>();
  return new Map(
    Object.entries(shardOf).map(([name, shard]) => {
      if (typeof shard !== 'string' || shard !== path.basename(shard) || shard.endsWith('.json')) {
        throw new InputError(`${index} must name a weights file in its own folder for '${name}'.`);
      }
      if (!shards.has(shard)) shards.set(shard, openWeights(path.join(path.dirname(index), shard)).tensors);
      const tensor = shards.get(shard)?.get(name);
      if (!tensor) {
        throw new InputError(
          `${index} lists '${name}' in ${shard}, which lacks it. Download the model again.`,
        );
      }
      return [name, tensor];
    }),
  );
}

const isDict = (value: unknown): value is Map<unknown, unknown> => value instanceof Map;

function openPickled(file: string): Weights {
  const saved = openTorchSave(file);
  const top = isDict(saved) ? saved : new Map<unknown, unknown>();
  let state = top;
  for (let depth = 0; depth < 4; depth++) {
    const inner = NESTING_KEYS.map((key) => state.get(key)).filter(isDict);
    const holdsTensors = [...state.values()].some((value) => value instanceof SavedTensor);
    state = inner.find(({ size }) => size > 0) ?? (holdsTensors ? state : (inner[0] ?? state));
  }
  const tensors = [...state].filter(
    (entry): entry is [string, SavedTensor] =>
      typeof entry[0] === 'string' && entry[1] instanceof SavedTensor,
  );
  // Such as a sparse tensor, or a whole pickled model: leaving it out would lose weights.
  const unread = [state, ...state.values()].find(
    (value) =>
      value instanceof Placeholder &&
      (value.pythonName.includes('._rebuild') || (value === state && tensors.length === 0)),
  );
  if (unread instanceof Placeholder) throw needsPython(file, unread.pythonName);
  if (tensors.length === 0) {
    const keys = [...top.keys()].filter((key) => typeof key === 'string');
    throw new InputError(
      `${file} holds no state dict, at its top or under ${NESTING_KEYS.join(', ')}. Its keys are: ${listSome(keys) || 'none'}.`,
    );
  }
  const [recipe, archKey] = ['recipe', 'arch_key']
    .map((key) => top.get(key))
    .map((value) => (typeof value === 'string' ? value : undefined));
  return { tensors: new Map(tensors), recipe, archKey };
}

/** Safetensors, a torch.save file or an index of shards, told apart by content. No tensor is read yet. */
export function openWeights(location: string): Weights {
  if (location.endsWith('.json')) return { tensors: openShards(location) };
  if (location.endsWith('.onnx')) return { tensors: openOnnx(location) };
  const start = new BinaryFile(location, 'weights file').read(0, 9).toString('latin1');
  const isSafetensors =
    start.endsWith('{') || start.startsWith('version ') || location.endsWith('.safetensors');
  return isSafetensors && !start.startsWith('PK\x03\x04')
    ? { tensors: openSafetensors(location) }
    : openPickled(location);
}

/** The tensors without a prefix that a wrapper gave them all. */
export function withoutWrapperPrefixes(tensors: StoredTensors): StoredTensors {
  const prefix = WRAPPER_PREFIXES.find(
    (wrapper) => tensors.size > 0 && [...tensors.keys()].every((name) => name.startsWith(wrapper)),
  );
  return prefix
    ? withoutWrapperPrefixes(
        new Map([...tensors].map(([name, tensor]) => [name.slice(prefix.length), tensor])),
      )
    : tensors;
}
