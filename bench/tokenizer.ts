// Our tokenizer beside Hugging Face's native one.
import assert from 'node:assert';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { data, models } from 'sparsetorch';
import type * as Tokenizers from 'tokenizers';
import { rate, speedUp } from './figures.js';
import { DATA_FOLDER, dataFile } from './inputs.js';
import type { Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const MODELS = {
  'WordPiece (MiniLM)': 'sentence-transformers/all-MiniLM-L6-v2',
  'Unigram (multilingual MiniLM)': 'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2',
  'BPE (RoBERTa)': 'FacebookAI/roberta-base',
};
/** TypeScript's messages are real text in many scripts, and are installed already. */
const LANGUAGES = { Russian: 'ru', Chinese: 'zh-cn', Japanese: 'ja', Korean: 'ko' };

const require = createRequire(import.meta.url);

async function textsByLanguage(): Promise<[string, string[]][]> {
  const rows = await data.readTable(dataFile('sst2/train.csv'));
  const translated = Object.entries(LANGUAGES).map(([name, code]): [string, string[]] => [
    name,
    Object.values(
      require(`typescript/lib/${code}/diagnosticMessages.generated.json`) as Record<string, string>,
    ),
  ]);
  return [['English', rows.map(({ sentence }) => String(sentence))], ...translated];
}

async function* compareTokenizers(): AsyncIterable<string[]> {
  const library = require('tokenizers') as typeof Tokenizers;
  for (const [name, id] of Object.entries(MODELS)) {
    const folder = await models.download(id);
    const ours = data.Tokenizer.fromPretrained(folder);
    const native = library.Tokenizer.fromString(fs.readFileSync(path.join(folder, 'tokenizer.json'), 'utf8'));
    native.disablePadding();
    native.disableTruncation();
    for (const [index, [language, texts]] of (await textsByLanguage()).entries()) {
      const ownIds = async (): Promise<number[][]> => {
        const all: number[][] = [];
        for (const text of texts) all.push((await ours.encode(text)).map((token) => token.id));
        return all;
      };
      // Its quickest way: one batch on all its threads, and no offsets taken out.
      const nativeIds = async (): Promise<number[][]> =>
        (await native.encodeBatch(texts)).map((encoding) => encoding.getIds());
      assert.deepStrictEqual(await ownIds(), await nativeIds());
      const [own, theirs] = await timeInTurns([inProcess(ownIds), inProcess(nativeIds)]);
      yield [
        index === 0 ? name : '',
        language,
        rate(texts.length, own),
        rate(texts.length, theirs),
        speedUp(own, theirs),
      ];
    }
  }
}

/** Sentences a second. */
export const tokenizerTable: Table = {
  columns: ['Tokenizer', 'Sentences', 'Ours:', 'Native:', 'Speed-up:'],
  needs: DATA_FOLDER,
  peers: [],
  rows: compareTokenizers,
};
