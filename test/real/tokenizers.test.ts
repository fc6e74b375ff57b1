// The runtime's tokenizer against the native library, for tokenizers from the hub.
import fs from 'node:fs';
import path from 'node:path';
import { test } from 'vitest';
import { readTokenizerFiles } from '../../dist/formats/tokenizer-files.js';
import { locateModel } from '../../dist/hub/locate.js';
import { root } from '../helpers.js';
import {
  bothTokenizers,
  expectSameOnLongTexts,
  expectSameOnRandomTexts,
  expectSameTokens,
} from '../tokenizer-oracle.js';

const NAMES = [
  'sentence-transformers/all-MiniLM-L6-v2',
  'sentence-transformers/all-mpnet-base-v2',
  'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2',
  'Xenova/all-MiniLM-L6-v2',
  'cross-encoder/ms-marco-MiniLM-L6-v2',
  'distilbert/distilbert-base-uncased-finetuned-sst-2-english',
  'dslim/bert-base-NER',
  'distilbert/distilbert-base-cased-distilled-squad',
  'google-bert/bert-base-uncased',
  'FacebookAI/roberta-base',
  'FacebookAI/xlm-roberta-base',
  'distilbert/distilgpt2',
  'openai-community/gpt2',
  'HuggingFaceTB/SmolLM2-135M-Instruct',
  'openai/whisper-tiny',
];
const RANDOM_TEXTS = Number(process.env.FUZZ_RUNS ?? 3000);
/** The manual, and any further files that TOKENIZER_TEXTS lists, as PATH lists folders. */
const FILES = [
  ...['text', 'compress', 'embeddings'].map((page) => path.join(root, 'docs', `${page}.md`)),
  ...(process.env.TOKENIZER_TEXTS?.split(path.delimiter) ?? []),
];

test.each(NAMES)('%s gives the ids and offsets of the native library', { timeout: 900_000 }, async (name) => {
  const folder = locateModel(name, 'tokenizer');
  const config = JSON.parse(fs.readFileSync(path.join(folder, 'config.json'), 'utf8'));
  const both = bothTokenizers(readTokenizerFiles(folder, config), config);
  for (const file of FILES) {
    for (const line of fs.readFileSync(file, 'utf8').split('\n')) await expectSameTokens(both, line);
  }
  await expectSameOnRandomTexts(both, RANDOM_TEXTS);
  await expectSameOnLongTexts(both);
});
