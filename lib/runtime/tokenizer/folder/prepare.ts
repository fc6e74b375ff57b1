// From a folder's tokenizer files to the form that a model's file stores.
import type { Config } from '../../format/config.js';
import { InputError, memberOf, messageOf } from '../../support/errors.js';
import { asText, getOrAdd, isJsonObject, type Json, toList } from '../../support/objects.js';
import {
  type AddedToken,
  type Stage,
  type StoredTokenizer,
  type TokenizerDescription,
  UnsupportedPart,
} from '../description.js';
import { RuntimeTokenizer } from '../tokenizer.js';
import { prepareModel } from './models.js';
import { framingOf } from './post-processors.js';
import type { TokenizerSettings } from './settings.js';

/** The stages of one part of tokenizer.json, with every Sequence opened. `key` is what a Sequence lists them under. */
function stagesIn(given: Json | undefined, key: string): Stage[] {
  if (given === undefined || given === null) return [];
  if (!isJsonObject(given)) throw new Error(`one of its ${key} is malformed`);
  if (given.type !== 'Sequence') return [given as Stage];
  return toList(given[key]).flatMap((stage) => stagesIn(stage, key));
}

function charsmapOf(normalizers: Stage[]): Uint8Array | undefined {
  const maps = new Set(normalizers.flatMap(({ precompiled_charsmap: map }) => (map ? [asText(map)] : [])));
  if (maps.size > 1) throw new UnsupportedPart('two Precompiled normalizers');
  return [...maps].map((map) => Uint8Array.from(atob(map), (byte) => byte.charCodeAt(0))).at(0);
}

/** What a tokenizer's settings say beside its stages. `idOf` is the vocabulary's, with its added tokens. */
export function traitsIn(
  definition: Config,
  settings: TokenizerSettings,
  idOf: (token: string) => number | undefined,
): Pick<TokenizerDescription, 'traits' | 'truncatesLeft'> {
  const idOfRole = (role: string, ...usual: string[]): number | undefined =>
    [settings.token(role) ?? [], usual]
      .flat()
      .map(idOf)
      .find((id) => id !== undefined);
  const prefix = memberOf(definition.model, 'continuing_subword_prefix');
  const side =
    settings.values.truncation_side ?? String(memberOf(definition.truncation, 'direction')).toLowerCase();
  const traits = {
    padId: idOfRole('pad', '[PAD]', '<pad>') ?? 0,
    maskId: idOfRole('mask', '[MASK]', '<mask>'),
    unknownId: idOfRole('unk', '[UNK]', '<unk>'),
    marksSpaces: JSON.stringify(definition.pre_tokenizer ?? null).includes('"ByteLevel"'),
    subwordPrefix: typeof prefix === 'string' && prefix !== '' ? prefix : undefined,
  };
  return { traits, truncatesLeft: side === 'left' };
}

function storedFormOf(definition: Config, settings: TokenizerSettings): StoredTokenizer {
  const { settings: model, tables, ids, size } = prepareModel(definition.model);
  const addedTokens: AddedToken[] = [];
  let nextId = size;
  for (const token of definition.added_tokens as AddedToken[]) {
    if (token.content !== '') {
      addedTokens.push({ ...token, id: getOrAdd(ids, token.content, () => nextId++) });
    }
  }
  const normalizers = stagesIn(definition.normalizer, 'normalizers');
  const description = {
    addedTokens,
    normalizers: normalizers.map(({ precompiled_charsmap: _, ...stage }) => stage),
    preTokenizers: stagesIn(definition.pre_tokenizer, 'pretokenizers'),
    model,
    ...framingOf(stagesIn(definition.post_processor, 'processors')),
    decoders: definition.decoder ? stagesIn(definition.decoder, 'decoders') : undefined,
    vocabSize: nextId,
    ...traitsIn(definition, settings, (token) => ids.get(token)),
  };
  return { description, tables: { ...tables, charsmap: charsmapOf(normalizers) } };
}

/** The tokenizer that a definition describes, and its stored form; or else why the runtime cannot run it. */
export function prepareTokenizer(
  definition: Config,
  settings: TokenizerSettings,
): { tokenizer: RuntimeTokenizer; stored: StoredTokenizer } | { refusal: string } {
  const { location, values } = settings;
  if (values.split_special_tokens === true) {
    throw new InputError(
      `The tokenizer in ${location} sets split_special_tokens, which is not supported. Remove that key.`,
    );
  }
  try {
    const stored = storedFormOf(definition, settings);
    return { tokenizer: new RuntimeTokenizer(stored), stored };
  } catch (error) {
    const reason = error instanceof UnsupportedPart ? `it has ${error.message}` : messageOf(error);
    return { refusal: `The runtime cannot run the tokenizer of ${location}: ${reason}` };
  }
}
