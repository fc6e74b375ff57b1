// tokenizer.json's `model`, as settings and tables.
import type { Config } from '../../format/config.js';
import { describeValue } from '../../support/errors.js';
import { asText, isJsonObject, type Json, toList } from '../../support/objects.js';
import { makerOf, type ModelSettings, type TokenizerTables, UnsupportedPart } from '../description.js';
import { trieOf } from './trie.js';

/** How much less than the rarest piece an unknown character scores. */
const UNKNOWN_PENALTY = 10;
/** Ids may have holes, but no table is made for ids far beyond their count. */
const MOST_HOLES = 1 << 20;

/** A model, ready to store. */
export interface PreparedModel {
  settings: ModelSettings;
  tables: TokenizerTables;
  /** By token. Where a token stands twice, its later id. */
  ids: Map<string, number>;
  /** Added tokens are numbered from here. */
  size: number;
}

/** For a vocabulary that maps tokens to ids. */
function fromIds(vocab: Json): Omit<PreparedModel, 'settings'> {
  if (!isJsonObject(vocab)) throw new Error('its model has no vocabulary');
  const ids = new Map(Object.entries(vocab) as [string, number][]);
  const tokens: string[] = [];
  for (const [token, id] of ids) {
    if (!Number.isInteger(id) || id < 0 || id > ids.size + MOST_HOLES) throw new Error('an id is malformed');
    if (tokens[id] !== undefined) throw new UnsupportedPart('a vocabulary with two tokens of one id');
    tokens[id] = token;
  }
  return { ids, size: ids.size, tables: trieOf(tokens) };
}

function idIn(ids: Map<string, number>, token: Json): number {
  const id = ids.get(asText(token));
  if (id !== undefined) return id;
  throw new UnsupportedPart(`a model whose vocabulary lacks ${describeValue(token)}`);
}

function wordPieceOf(model: Config): PreparedModel {
  const { unk_token: unknown, continuing_subword_prefix: prefix, max_input_chars_per_word: longest } = model;
  const prepared = fromIds(model.vocab);
  if (typeof prefix !== 'string' || typeof longest !== 'number') {
    throw new Error('its WordPiece is malformed');
  }
  return {
    ...prepared,
    settings: { type: 'WordPiece', unknownId: idIn(prepared.ids, unknown), prefix, longestWord: longest },
  };
}

/**
 * A score as the tokenizers library reads it from JSON: its digits are rounded first, and then divided by a power of
 * ten. That may be one bit off, which decides between two spellings with the same pieces in another order.
 */
function scoreAsRead(score: number): number {
  const [significand, exponent = '0'] = String(score).split('e');
  const [whole, decimals = ''] = significand.split('.');
  const power = Number(exponent) - decimals.length;
  const digits = Number(whole + decimals);
  return power < 0 ? digits / Number(`1e${-power}`) : digits * Number(`1e${power}`);
}

function unigramOf({ vocab, unk_id: unknownId, byte_fallback: fallsBack }: Config): PreparedModel {
  const isPiece = (entry: Json): entry is [string, number] =>
    Array.isArray(entry) && typeof entry[0] === 'string' && typeof entry[1] === 'number';
  if (!Array.isArray(vocab) || !vocab.every(isPiece)) throw new Error('its Unigram has no vocabulary');
  if (typeof unknownId !== 'number' || !(unknownId in vocab)) {
    throw new UnsupportedPart('a Unigram model with no unknown token');
  }
  const scores = Float64Array.from(vocab, ([, score]) => scoreAsRead(score));
  const unknownScore = scores.reduce((least, score) => Math.min(least, score)) - UNKNOWN_PENALTY;
  return {
    settings: { type: 'Unigram', unknownId, unknownScore, fallsBackToBytes: fallsBack === true },
    tables: { ...trieOf(vocab.map(([piece]) => piece)), scores },
    ids: new Map(vocab.map(([piece], id) => [piece, id])),
    size: vocab.length,
  };
}

function bpeOf(model: Config): PreparedModel {
  const unsupported = ['dropout', 'continuing_subword_prefix', 'end_of_word_suffix'].find(
    (key) => model[key],
  );
  if (unsupported) throw new UnsupportedPart(`a BPE model with ${unsupported}`);
  if (!Array.isArray(model.merges)) throw new Error('its BPE has no merges');
  const { ids, size, tables } = fromIds(model.vocab);
  const merges = model.merges.flatMap((merge) => {
    const pair = typeof merge === 'string' ? merge.split(' ') : toList(merge).map(asText);
    if (pair.length !== 2) throw new Error('a merge is no pair');
    return [...pair, pair.join('')].map((token) => idIn(ids, token));
  });
  const settings: ModelSettings = {
    type: 'BPE',
    unknownId: typeof model.unk_token === 'string' ? idIn(ids, model.unk_token) : undefined,
    fusesUnknown: model.fuse_unk === true,
    fallsBackToBytes: model.byte_fallback === true,
    prefersWholeWords: model.ignore_merges === true,
  };
  return { settings, ids, size, tables: { ...tables, merges: Int32Array.from(merges) } };
}

const MODELS = { WordPiece: wordPieceOf, Unigram: unigramOf, BPE: bpeOf };

/** Older files do not name their model. */
function typeOf(model: Config): string {
  if (model.type !== undefined) return asText(model.type);
  if ('merges' in model) return 'BPE';
  if ('max_input_chars_per_word' in model) return 'WordPiece';
  return Array.isArray(model.vocab) ? 'Unigram' : 'WordLevel';
}

/** Builds a model's tables. */
export function prepareModel(model: Json): PreparedModel {
  if (!isJsonObject(model)) throw new Error('it has no model');
  return makerOf(MODELS, { type: typeOf(model) }, 'model')(model);
}
