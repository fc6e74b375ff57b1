// Every stage of the runtime's tokenizer against the native library. test/real has the hub's tokenizers.
import { expect, test } from 'vitest';
import { fixture } from '../helpers.js';
import {
  bothTokenizers,
  expectSameOnLongTexts,
  expectSameOnRandomTexts,
  expectSameTokens,
  SENTENCES,
} from '../tokenizer-oracle.js';

const { folders, contents } = fixture('tokenizer-folders');
const RANDOM_TEXTS = Number(process.env.FUZZ_RUNS ?? 400);

function fromFolder(name) {
  const { files, modelType } = folders[name];
  const texts = Object.entries(files).map(([file, index]) => [file, contents[index]]);
  return bothTokenizers(Object.fromEntries(texts), { model_type: modelType });
}

test.each(Object.keys(folders))('%s', (name) => expectSameOnRandomTexts(fromFolder(name), RANDOM_TEXTS));

test.each(['vocab.txt', 'cut from the left', 'a mask that takes the space before it', "Llama's"])(
  'long texts, with %s',
  (name) => expectSameOnLongTexts(fromFolder(name)),
);

test.each(['vocab.txt', 'cut from the left', 'vocab.json and merges.txt'])(
  'pairs are cut alike, with %s',
  async (name) => {
    const both = fromFolder(name);
    const texts = [0, 1, 2, 3, 5, 6, 7, 40, 41, 400].map((words) => 'good '.repeat(words).trim());
    for (const maxLength of [16, 17]) {
      for (const text of texts) {
        for (const pair of texts) {
          const [first, second] = [text, pair].map((own) => both.ours.encode(own).length - 2);
          // The library stops reading at the limit, and so cannot tell which of two such texts is the longer.
          if (Math.min(first, second) < maxLength) await expectSameTokens(both, text, { pair, maxLength });
          const kept = both.ours.encode(text, { pair, maxLength });
          const [ofFirst, ofSecond] = [0, 1].map(
            (own) => kept.filter(({ sequence }) => sequence === own).length,
          );
          expect((ofFirst - ofSecond) * (first - second)).toBeGreaterThanOrEqual(0);
        }
      }
    }
  },
);

const BYTES = Array.from(
  { length: 256 },
  (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`,
);
const LETTERS = [...new Set(SENTENCES.join('').toLowerCase())];
const PIECES = ['<unk>', ...BYTES, '▁', ...LETTERS, 'th', 'the', '▁the', 'aa', 'aaa', '..'];
const vocab = Object.fromEntries(PIECES.map((piece, id) => [piece, id]));
/** With every byte, so that any difference in a character shows. */
const BPE = {
  type: 'BPE',
  vocab,
  merges: ['t h', 'th e', 'a a', '▁ the', 'aa a'],
  unk_token: '<unk>',
  byte_fallback: true,
};
const UNIGRAM = {
  type: 'Unigram',
  unk_id: 0,
  vocab: PIECES.map((piece, id) => [piece, -Math.fround(3 + Math.sin(id))]),
};
const added = (content, flags) => ({
  id: 0,
  content,
  special: false,
  normalized: false,
  single_word: false,
  lstrip: false,
  rstrip: false,
  ...flags,
});
const split = (pattern, behavior, invert = false) => ({
  pre_tokenizer: { type: 'Split', pattern, behavior, invert },
});
const metaspace = (prepend_scheme, splits) => ({
  type: 'Metaspace',
  replacement: '▁',
  prepend_scheme,
  split: splits,
});
const LLAMA_3 = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

const STAGES = [
  ...['NFC', 'NFD', 'NFKC', 'NFKD', 'Lowercase', 'StripAccents'].map((type) => ({ normalizer: { type } })),
  {
    normalizer: {
      type: 'BertNormalizer',
      clean_text: false,
      handle_chinese_chars: false,
      strip_accents: true,
      lowercase: false,
    },
  },
  {
    normalizer: { type: 'Strip', strip_left: true, strip_right: true },
    pre_tokenizer: metaspace('first', true),
  },
  { normalizer: { type: 'Prepend', prepend: '▁' } },
  { normalizer: { type: 'Replace', pattern: { Regex: '\\s{2,}|[\\n\\r\\t]' }, content: '▁a' } },
  { normalizer: { type: 'Replace', pattern: { String: ' ' }, content: '' } },
  ...['Whitespace', 'WhitespaceSplit', 'Punctuation'].map((type) => ({ pre_tokenizer: { type } })),
  ...[true, false].map((individual_digits) => ({ pre_tokenizer: { type: 'Digits', individual_digits } })),
  ...['Removed', 'Isolated', 'Contiguous', 'MergedWithPrevious', 'MergedWithNext'].flatMap((behavior) => [
    split({ String: 'a' }, behavior),
    split({ Regex: '[a-h.]' }, behavior, true),
  ]),
  split({ Regex: LLAMA_3 }, 'Isolated'),
  { pre_tokenizer: metaspace('never', false), decoder: metaspace('never', false) },
  { model: { ...BPE, byte_fallback: false, fuse_unk: true } },
  {
    model: { ...BPE, byte_fallback: false, unk_token: null, ignore_merges: true },
    pre_tokenizer: { type: 'Whitespace' },
  },
  { model: UNIGRAM, pre_tokenizer: metaspace('always', true) },
  { model: { ...UNIGRAM, byte_fallback: true } },
  {
    normalizer: { type: 'Lowercase' },
    added_tokens: [
      added('The', { single_word: true }),
      added('FILM', { normalized: true, lstrip: true }),
      added('12', { rstrip: true }),
      added('121'),
    ],
    post_processor: { type: 'ByteLevel', add_prefix_space: true, trim_offsets: true },
  },
  { post_processor: { type: 'BertProcessing', cls: ['t', 5], sep: ['h', 6] } },
];

test.each(STAGES.map((stages) => [JSON.stringify(stages).slice(0, 130), stages]))('%s', (_, stages) => {
  const definition = JSON.stringify({ model: BPE, ...stages });
  return expectSameOnRandomTexts(bothTokenizers({ 'tokenizer.json': definition }), RANDOM_TEXTS);
});

test('of a long text, only the start is read', () => {
  const { ours } = fromFolder('vocab.txt');
  const text = 'good film '.repeat(2_000_000);
  const before = process.memoryUsage().arrayBuffers;
  expect(ours.encode(text, { maxLength: 32 })).toEqual(ours.encode(text.slice(0, 1000), { maxLength: 32 }));
  // Read whole, its characters alone would take 160 MB.
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(20e6);
});
