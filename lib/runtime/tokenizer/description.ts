// A tokenizer as a model's file stores it: its stages as JSON, and its vocabulary as tables that are ready to use.
import { printable } from '../support/errors.js';
import type { Json } from '../support/objects.js';
import type { TokenizerTraits } from './token.js';

/** A normalizer, pre-tokenizer or decoder, as tokenizer.json spells it. */
export type Stage = { type: string } & Record<string, Json>;

/** A token that is matched whole before the rest of the text is split, as tokenizer.json lists it. */
export type AddedToken = {
  id: number;
  content: string;
  special: boolean;
  normalized: boolean;
  single_word: boolean;
  lstrip: boolean;
  rstrip: boolean;
};

/** A special token, or the place of the first or the second text. */
export type FramePart = { typeId: number } & ({ id: number } | { sequence: number });

/** What cuts a word into tokens. */
export type ModelSettings =
  | { type: 'WordPiece'; unknownId: number; prefix: string; longestWord: number }
  | { type: 'Unigram'; unknownId: number; unknownScore: number; fallsBackToBytes: boolean }
  | {
      type: 'BPE';
      unknownId?: number;
      fusesUnknown: boolean;
      fallsBackToBytes: boolean;
      prefersWholeWords: boolean;
    };

/** All of a tokenizer but its tables. */
export interface TokenizerDescription {
  addedTokens: AddedToken[];
  normalizers: Stage[];
  preTokenizers: Stage[];
  model: ModelSettings;
  frames: { single: FramePart[]; pair: FramePart[] };
  /** Set if a token's offsets leave its spaces out. */
  trimming?: { keepsFirstSpace: boolean };
  /** Without any, tokens are joined by spaces. */
  decoders?: Stage[];
  truncatesLeft: boolean;
  vocabSize: number;
  traits: TokenizerTraits;
}

/** The vocabulary as a trie of UTF-16 units, whose nodes are numbered breadth first from the root. */
export interface TrieTables {
  /** By node: the unit that leads to it, and how many children it has. Siblings are in the order of their units. */
  labels: Uint16Array;
  childCounts: Uint16Array;
  /** By id: the node that spells it, or -1. */
  nodes: Int32Array;
}

/** A tokenizer's tables. */
export interface TokenizerTables extends TrieTables {
  /** Unigram's, by id. */
  scores?: Float64Array;
  /** BPE's, in their order: the left id, the right id and the id that they make. */
  merges?: Int32Array;
  /** SentencePiece's normalization rules. */
  charsmap?: Uint8Array;
}

/** A whole tokenizer. */
export interface StoredTokenizer {
  description: TokenizerDescription;
  tables: TokenizerTables;
}

/** A tokenizer has a part that this one has no code for. */
export class UnsupportedPart extends Error {}

/** The maker of this kind of stage. `role` is for the refusal. */
export function makerOf<Maker>(
  makers: Readonly<Record<string, Maker>>,
  { type }: Stage,
  role: string,
): Maker {
  if (Object.hasOwn(makers, type)) return makers[type];
  throw new UnsupportedPart(`the ${role} ${printable(String(type))}`);
}

/** A stage's setting that must be text. */
export function textSetting(stage: Stage, key: string): string {
  const value = stage[key];
  if (typeof value === 'string') return value;
  throw new Error(`its ${stage.type} has no ${key}`);
}
