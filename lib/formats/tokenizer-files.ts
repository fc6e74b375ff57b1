// The files that travel with a text model's weights.
import fs from 'node:fs';
import path from 'node:path';
import { memberOf } from '../common/errors.js';
import { isDirectory, readJson, readText } from '../common/files.js';
import { type Json, toList } from '../common/objects.js';
import type { Provenance } from '../nn/provenance.js';
import type { Config } from '../runtime/format/config.js';
import { tokenizerDefinition } from '../runtime/tokenizer/folder/definition.js';
import { TOKENIZER_FILES } from '../runtime/tokenizer/folder/open.js';
import { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import { readSentencePieces } from './sentencepiece.js';

/** SentencePiece's, which are read where there is no tokenizer.json. */
export const BINARY_FILES = ['tokenizer.model', 'spiece.model', 'spm.model', 'sentencepiece.bpe.model'];

/** The tokenizer's files, and those that only other tools read. */
export const COMPANION_FILES = [
  ...TOKENIZER_FILES,
  ...BINARY_FILES,
  'tekken.json',
  'chat_template.jinja',
  'chat_template.json',
  'preprocessor_config.json',
  'modules.json',
  'sentence_bert_config.json',
  'config_sentence_transformers.json',
];

const MODULE_FILES = ['config.json', 'model.safetensors', 'pytorch_model.bin'];

/** True for the weights of a sentence-transformers module, such as `2_Dense/model.safetensors`. */
export const isModuleWeights = (name: string): boolean =>
  /\/(model\.safetensors|pytorch_model\.bin)$/.test(name);

/** The subfolders that sentence-transformers' modules.json names, such as `1_Pooling`. */
export function sentenceModuleFolders(folder: string): string[] {
  const file = path.join(folder, 'modules.json');
  const modules = fs.existsSync(file) ? toList(readJson(file, 'module list')) : [];
  return modules.flatMap((module) => {
    const name = memberOf(module, 'path');
    return typeof name === 'string' && /^\w[\w.-]*$/.test(name) ? name : [];
  });
}

/** The files that a folder's sentence-transformers modules may have. */
export function sentenceModuleFiles(folder: string): string[] {
  return sentenceModuleFolders(folder).flatMap((module) => MODULE_FILES.map((name) => `${module}/${name}`));
}

/** The names of all that a folder holds of these kinds. */
export function companionsIn(folder: string): string[] {
  const subfolders = [...sentenceModuleFolders(folder), 'additional_chat_templates'];
  const inner = subfolders
    .filter((name) => isDirectory(path.join(folder, name)))
    .flatMap((name) => fs.readdirSync(path.join(folder, name)).map((file) => `${name}/${file}`));
  const isFile = (name: string): boolean =>
    fs.statSync(path.join(folder, name), { throwIfNoEntry: false })?.isFile() === true;
  return [...COMPANION_FILES, ...inner].filter(isFile);
}

/** True for the name of a file that `companionsIn` can give. */
export function isCompanion(name: string): boolean {
  return COMPANION_FILES.includes(name) || name.includes('/');
}

/** A folder's companion files by name. A tokenizer.json is made for a vocabulary that has none. */
export function readTokenizerFiles(folder: string, config: Config): Provenance['files'] {
  const files: Provenance['files'] = {};
  for (const name of companionsIn(folder)) {
    const file = path.join(folder, name);
    files[name] = TOKENIZER_FILES.includes(name) ? readText(file, 'tokenizer file') : fs.readFileSync(file);
  }
  if (!('tokenizer.json' in files)) {
    const settings = new TokenizerSettings(files, config, folder);
    if (settings.hasKnownVocabulary) {
      files['tokenizer_config.json'] ??= `{ "tokenizer_class": "${settings.className}" }\n`;
      files['tokenizer.json'] = JSON.stringify(tokenizerDefinition(settings, readSentencePieces));
    }
  }
  return files;
}

/** Removes an earlier model's companions, which would be taken for the next one's. */
export function removeCompanions(folder: string): void {
  for (const name of companionsIn(folder)) {
    const file = path.join(folder, name);
    fs.rmSync(file);
    if (name.includes('/') && fs.readdirSync(path.dirname(file)).length === 0) {
      fs.rmdirSync(path.dirname(file));
    }
  }
}

/** Writes files by their names, which may hold a subfolder. */
export function writeFiles(folder: string, files: Readonly<Provenance['files']>): void {
  for (const [name, contents] of Object.entries(files)) {
    const file = path.join(folder, name);
    fs.mkdirSync(path.dirname(file), { recursive: true });
    fs.writeFileSync(file, contents);
  }
}

/** Changes keys of a model's tokenizer_config.json. */
export function changeTokenizerSettings({ files }: Provenance, changes: Record<string, Json>): void {
  const settings = new TokenizerSettings(files, {}, 'the model').json('tokenizer_config.json');
  files['tokenizer_config.json'] = `${JSON.stringify({ ...settings, ...changes }, null, 2)}\n`;
}

/** The file that says how a language model generates. */
export const GENERATION_FILE = 'generation_config.json';

/** The ids that end a text: generation_config.json's, or else config.json's. */
export function endTokensOf({ files, config = {} }: Provenance): number[] {
  const generation = new TokenizerSettings(files, config, 'the model').json(GENERATION_FILE);
  return toList(generation.eos_token_id ?? config.eos_token_id).filter((id) => typeof id === 'number');
}
