// The runtime's tokenizer beside the native `tokenizers`, both made from one definition, and texts to try them on.
import { createRequire } from 'node:module';
import { expect } from 'vitest';
import { quickUniform } from '../dist/common/numbers.js';
import { readSentencePieces } from '../dist/formats/sentencepiece.js';
import { tokenizerDefinition } from '../dist/runtime/tokenizer/folder/definition.js';
import { prepareTokenizer } from '../dist/runtime/tokenizer/folder/prepare.js';
import { TokenizerSettings } from '../dist/runtime/tokenizer/folder/settings.js';

const library = createRequire(import.meta.url)('tokenizers');

/** `ours` is the runtime's own, and never the main package's fallback. */
export function bothTokenizers(files, config = {}) {
  const settings = new TokenizerSettings(files, config, 'the test');
  const definition = tokenizerDefinition(settings, readSentencePieces);
  const { tokenizer: ours, stored, refusal } = prepareTokenizer(definition, settings);
  expect(refusal).toBeUndefined();
  const native = library.Tokenizer.fromString(JSON.stringify(definition));
  native.disablePadding();
  native.disableTruncation();
  const added = definition.added_tokens.map(({ content }) => content);
  return {
    ours,
    native,
    added,
    direction: stored.description.truncatesLeft ? 'left' : 'right',
    model: stored.description.model.type,
  };
}

async function nativeTokens({ native, direction }, text, { pair, maxLength }) {
  if (maxLength) native.setTruncation(maxLength, { direction });
  else native.disableTruncation();
  const encoding = await native.encode(text, pair);
  const [types, offsets, sequences, special] = ['TypeIds', 'Offsets', 'SequenceIds', 'SpecialTokensMask'].map(
    (name) => encoding[`get${name}`](),
  );
  return encoding
    .getIds()
    .map((id, at) => ({
      id,
      typeId: types[at],
      sequence: special[at] ? null : sequences[at],
      start: offsets[at][0],
      end: offsets[at][1],
    }));
}

/** Ids, types, sequences and offsets. */
export async function expectSameTokens(both, text, options = {}) {
  const expected = await nativeTokens(both, text, options);
  const actual = both.ours.encode(text, options);
  // Far quicker than `expect`, which is left to explain a difference.
  if (JSON.stringify(actual) === JSON.stringify(expected)) return actual;
  const shown = JSON.stringify([text, options]).slice(0, 600);
  expect(
    actual,
    shown.replace(/[^ -~]/gu, (one) => `\\u{${one.codePointAt(0).toString(16)}}`),
  ).toEqual(expected);
}

/** Sentences in many scripts, written for this test. */
export const SENTENCES = [
  "It's 3:45pm, and we're 1,024 km from Zürich — aren't we?",
  '今天的天气很好，我们去公园散步吧。',
  '東京駅でｶﾀｶﾅの看板を見ました。がぎぐげご',
  '오늘은 날씨가 정말 좋네요. 같이 산책할까요?',
  'Съешь ещё этих мягких французских булок, да выпей чаю.',
  'ΟΔΥΣΣΕΥΣ ταξίδεψε στη θάλασσα. İstanbul’da ıslak bir gün.',
  'اَلسَّلَامُ عَلَيْكُمْ، كيف حالك اليوم؟ שָׁלוֹם עוֹלָם',
  'आज मौसम बहुत अच्छा है। क्षत्रिय ज़िंदगी',
  'วันนี้อากาศดีมากเราไปเดินเล่นกันเถอะน้ำ',
  'Tiếng Việt có nhiều dấu. '.normalize('NFD'),
  '👩‍👩‍👧‍👦 🇩🇪🇫🇷 ™️ 1️⃣ ﬁ ½ ㍿ 𝓗𝓮𝓵𝓵𝓸',
  'def f(x):\r\n\treturn x**2  # ok\n\n\n   aaaaaaaaaaaa ....... 00000',
];

/** Where tokenizers differ most: controls, spaces, marks, jamo, compatibility forms, emoji and halves of pairs. */
const RANGES = [
  [0, 0x20],
  [0x20, 0x7f],
  [0x20, 0x7f],
  [0x7f, 0x250],
  [0x300, 0x370],
  [0x370, 0x700],
  [0x900, 0xf90],
  [0x1100, 0x1200],
  [0x1e00, 0x2200],
  [0x2000, 0x2070],
  [0x3000, 0x3400],
  [0x4e00, 0x5000],
  [0xac00, 0xac80],
  [0xd800, 0xe010],
  [0xf900, 0x10000],
  [0x1d15e, 0x1d1c1],
  [0x1f1e6, 0x1f650],
  [0, 0x10000],
  [0x10000, 0x20000],
  [0, 0x110000],
];
const SNIPPETS = [
  ' ',
  ' ',
  ' ',
  '  ',
  '\n',
  '\r\n',
  '\u200d',
  '\u0301',
  '\u0323',
  '\ufe0f',
  '▁',
  'Ġ',
  "'s",
  "'LL",
  '##',
  'e',
  'the',
  'film',
  '12',
];

/** Seeded texts of random characters, real words and a tokenizer's added tokens. */
export function randomTexts(seed, added) {
  const uniform = quickUniform(seed);
  const below = (count) => Math.floor(uniform() * count);
  const pick = (items) => items[below(items.length)] ?? '';
  const words = SENTENCES.join(' ').split(' ');
  const character = ([low, high]) => String.fromCodePoint(low + below(high - low));
  const makers = [
    () => character(pick(RANGES)),
    () => character(pick(RANGES)),
    () =>
      Array(1 + below(5))
        .fill(pick(RANGES))
        .map(character)
        .join(''),
    () => pick(SNIPPETS),
    () => pick(SNIPPETS).repeat(1 + below(4)),
    () => pick(words),
    () => (below(3) === 0 ? pick(added) : ' '),
  ];
  return { below, text: (most) => Array.from({ length: below(most) }, () => pick(makers)()).join('') };
}

/** Single texts, pairs, cut texts and decoding. */
export async function expectSameOnRandomTexts(both, count) {
  const { ours, native, added } = both;
  const { below, text } = randomTexts(count, added);
  expect(ours.vocabSize).toBe(native.getVocabSize(true));
  for (const sentence of SENTENCES) await expectSameTokens(both, sentence);
  for (let round = 0; round < count; round++) {
    const ids = (await expectSameTokens(both, text(14))).map(({ id }) => id);
    if (round % 10 > 0) continue;
    await expectSameTokens(both, text(8), { pair: text(8) });
    await expectSameTokens(both, text(300), { maxLength: 8 + below(20) });
    expect(ours.decode(ids)).toBe(await native.decode(ids, true));
    const id = below(ours.vocabSize + 2);
    expect(ours.idToToken(id)).toBe(native.idToToken(id) ?? undefined);
  }
}

/** Texts of which only a part is read, or whose long runs are skipped. */
export async function expectSameOnLongTexts(both) {
  const prose = SENTENCES.join(' ').repeat(60);
  const runs = [' ', 'x', 'é', '\u0001', '\u{1fae8}', ' \n', 'วัน', '\u{e0100}'].map((run) =>
    run.repeat(40_000),
  );
  await expectSameTokens(both, prose, { maxLength: 64 });
  for (const run of runs) {
    // In a Unigram word that repeats one letter for pages, the first piece depends on the last.
    if (both.model === 'Unigram' && /^\p{L}/u.test(run)) continue;
    await expectSameTokens(both, `good ${run} film, the end${run}`, { maxLength: 32 });
  }
}
