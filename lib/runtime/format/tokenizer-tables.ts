// A tokenizer's place in a model's file.
import { keysOf } from '../support/objects.js';
import type { StoredTokenizer, TokenizerDescription, TokenizerTables } from '../tokenizer/description.js';
import { objectIn } from './refusals.js';
import { type ByteSource, type Header, readTensor, type TensorBytes } from './safetensors.js';

/** Each table's type. Its tensor is named `tokenizer.` and its key. */
const TABLES = {
  labels: 'U16',
  childCounts: 'U16',
  nodes: 'I32',
  scores: 'F64',
  merges: 'I32',
  charsmap: 'U8',
} as const;
const IN_EVERY_TOKENIZER = ['labels', 'childCounts', 'nodes'];

/** A tokenizer's tables as tensors. */
export function tokenizerTensors({ tables }: StoredTokenizer): Record<string, TensorBytes> {
  const tensors: Record<string, TensorBytes> = {};
  for (const key of keysOf(TABLES)) {
    const table = tables[key];
    if (!table) continue;
    const bytes = new Uint8Array(table.buffer, table.byteOffset, table.byteLength);
    tensors[`tokenizer.${key}`] = { dtype: TABLES[key], shape: [table.length], bytes };
  }
  return tensors;
}

/** What a file with this tokenizer requires. */
export function tokenizerFeatures({ description }: StoredTokenizer): string[] {
  const { model, normalizers, preTokenizers, decoders = [] } = description;
  return [model, ...normalizers, ...preTokenizers, ...decoders].map(({ type }) => `tokenizer:${type}`);
}

/** A file's tokenizer, if it has one. Making a `RuntimeTokenizer` of it checks it. */
export function readTokenizer(file: ByteSource, header: Header): StoredTokenizer | undefined {
  if (header.metadata.tokenizer === undefined) return undefined;
  const tables = keysOf(TABLES)
    .filter((key) => IN_EVERY_TOKENIZER.includes(key) || `tokenizer.${key}` in header.entries)
    .map((key) => [key, readTensor(file, header, `tokenizer.${key}`, TABLES[key])]);
  return {
    description: objectIn(header.metadata.tokenizer, 'its tokenizer') as unknown as TokenizerDescription,
    tables: Object.fromEntries(tables) as TokenizerTables,
  };
}
