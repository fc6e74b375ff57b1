// Which of a model's files are worth downloading.
import path from 'node:path';
import { checkText, InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { BINARY_FILES, COMPANION_FILES, sentenceModuleFiles } from '../formats/tokenizer-files.js';
import { ONNX_FILES } from '../formats/weights.js';
import { externalFileOf, loadStructure } from '../interchange/onnx/file.js';
import { TOKENIZER_FILES } from '../runtime/tokenizer/folder/open.js';
import { partsOfId } from './ids.js';
import { type HubSnapshot, notCached, openSnapshot } from './snapshot.js';

const WEIGHT_FILES = ['model.safetensors', 'pytorch_model.bin'];
const SETTINGS_FILES = ['generation_config.json', 'recipe.yaml', 'sparsetorch.json'];

async function fetchAll(snapshot: HubSnapshot, names: readonly string[]): Promise<void> {
  await Promise.all(names.map((name) => snapshot.fetch(name)));
}

async function fetchShards(snapshot: HubSnapshot, index: string, model: string): Promise<void> {
  const { weight_map: shardOf } = readJsonObject(index, 'weight index');
  for (const shard of new Set(Object.values(shardOf ?? {}).map(String))) {
    if (await snapshot.fetch(shard)) continue;
    throw snapshot.isOnline
      ? new InputError(`'${model}' lacks its shard ${shard}.`)
      : notCached(`${shard} of '${model}'`);
  }
}

/** One form of the weights alone. */
async function fetchWeights(snapshot: HubSnapshot, model: string): Promise<void> {
  for (const name of WEIGHT_FILES) {
    if (await snapshot.fetch(name)) return;
    const index = await snapshot.fetch(`${name}.index.json`);
    if (index) return fetchShards(snapshot, index, model);
  }
  for (const name of ONNX_FILES) {
    const file = await snapshot.fetch(name);
    if (!file) continue;
    const dataFiles = loadStructure(file).graph?.initializer?.flatMap(
      (tensor) => externalFileOf(tensor) ?? [],
    );
    return fetchAll(
      snapshot,
      [...new Set(dataFiles)].map((data) => path.posix.join(path.posix.dirname(name), data)),
    );
  }
  if (!snapshot.isOnline) throw notCached(`The weights file of '${model}'`);
  throw new InputError(`'${model}' has no ${WEIGHT_FILES.join(', ')} or onnx/model.onnx.`);
}

/** Downloads a model's config and tokenizer from the hub, and returns their folder. */
export async function downloadTokenizer(name: string): Promise<string> {
  const snapshot = await openSnapshot({ type: 'model', ...partsOfId(name) });
  await fetchAll(snapshot, ['config.json', ...TOKENIZER_FILES]);
  if (!(await snapshot.fetch('tokenizer.json'))) await fetchAll(snapshot, BINARY_FILES);
  return snapshot.folder;
}

/** Downloads a model's config, tokenizer and weights from the hub, and returns their folder. */
export async function downloadModel(name: string): Promise<string> {
  checkText('A hub id', name);
  const snapshot = await openSnapshot({ type: 'model', ...partsOfId(name) });
  await fetchAll(snapshot, ['config.json', ...SETTINGS_FILES, ...COMPANION_FILES]);
  await fetchAll(snapshot, sentenceModuleFiles(snapshot.folder));
  await fetchWeights(snapshot, name);
  return snapshot.folder;
}
