// The tokenizer of a folder of format 1 or 2, which holds Hugging Face's files.
import type { Config } from '../../format/config.js';
import { fallbacks } from '../../hosts/fallbacks.js';
import { InputError } from '../../support/errors.js';
import type { TextTokenizer } from '../token.js';
import { tokenizerDefinition } from './definition.js';
import { prepareTokenizer } from './prepare.js';
import { TokenizerSettings } from './settings.js';

/** The files that a tokenizer is made from. */
export const TOKENIZER_FILES: string[] = [
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'vocab.txt',
  'vocab.json',
  'merges.txt',
  'added_tokens.json',
];

/** `read` gives a file's text, if the folder has it. */
export async function openFolderTokenizer(
  read: (name: string) => Promise<string | undefined>,
  config: Config,
  location: string,
): Promise<TextTokenizer> {
  const files: Record<string, string> = {};
  for (const name of TOKENIZER_FILES) {
    const text = await read(name);
    if (text !== undefined) files[name] = text;
  }
  const settings = new TokenizerSettings(files, config, location);
  const definition = tokenizerDefinition(settings);
  const prepared = prepareTokenizer(definition, settings);
  if ('tokenizer' in prepared) return prepared.tokenizer;
  if (fallbacks.tokenizer) return fallbacks.tokenizer(definition, settings);
  throw new InputError(
    `${prepared.refusal}. Serve this folder with the sparsetorch package, which has a second tokenizer.`,
  );
}
