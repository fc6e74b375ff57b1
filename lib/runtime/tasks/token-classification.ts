import { labelsOf } from '../format/config.js';
import { checkText, InputError } from '../support/errors.js';
import { argmax, probabilitiesOf, range, sum } from '../support/numbers.js';
import type { Token } from '../tokenizer/token.js';
import { entitiesIn, plainTag } from './entities.js';
import { mapInBatches, type Runner, type Scored, type ServedTask, toUtf16 } from './task.js';
import { encodeWords, tokenizerWords, type Word, writtenWords } from './words.js';

/** A text, or its words. */
export type TextOrWords = string | { tokens: readonly string[] };

/** A stretch of the text, with its type. */
export interface Entity extends Scored {
  text: string;
  start: number;
  end: number;
}

/** What token classification finds in one text. */
export interface Tagging {
  entities: Entity[];
  /** One for each word. */
  tags: string[];
}

interface SplitText {
  text: string;
  tokens: Token[];
  /** Those that get a tag in the result. */
  words: Word[];
  /** Those that entities are made of. */
  units: Word[];
}

const OUTSIDE: Scored = { label: 'O', score: 1 };

async function splitIntoWords({ tokenizer, config }: Runner, input: TextOrWords): Promise<SplitText> {
  if (typeof input !== 'string') {
    if (!Array.isArray(input?.tokens)) throw new InputError('Each input must be text, or { tokens: [...] }.');
    for (const word of input.tokens) checkText('Each of the tokens', word);
    const { tokens, words } = await encodeWords(input.tokens, tokenizer);
    return { text: input.tokens.join(' '), tokens, words, units: words };
  }
  // A model that was trained here has always seen a space before the first word.
  const wasTrainedHere = 'max_seq_length' in config;
  const tokens = wasTrainedHere
    ? (await encodeWords([input], tokenizer)).tokens
    : await tokenizer.encode(input);
  return {
    text: input,
    tokens,
    words: writtenWords(input, tokens),
    units: tokenizerWords(input, tokens, tokenizer),
  };
}

/** Each token's best label. A long text is tagged piece by piece, each between the two special tokens. */
async function tagTokens(runner: Runner, texts: SplitText[]): Promise<Scored[][]> {
  const labels = labelsOf(runner.config).map(plainTag);
  const room = runner.maxLength - 2;
  const pieces = texts.map(({ tokens }) => {
    const body = tokens.slice(1, -1);
    const starts = range(Math.ceil(body.length / room)).map((piece) => piece * room);
    return starts.map((start) => [tokens[0], ...body.slice(start, start + room), ...tokens.slice(-1)]);
  });
  const bestOf = (logits: Float32Array): Scored => {
    const best = argmax(logits);
    return { label: labels[best], score: probabilitiesOf(logits)[best] };
  };
  const scored = await runner.logits(pieces.flat(), (rows) => rows.map(bestOf));
  return pieces.map(({ length }) => {
    const body = scored.splice(0, length).flatMap((piece) => piece.slice(1, 1 + room));
    return [OUTSIDE, ...body];
  });
}

async function predict(runner: Runner, inputs: readonly TextOrWords[]): Promise<Tagging[]> {
  const texts = await mapInBatches(inputs, (input) => splitIntoWords(runner, input));
  const tokenTags = await tagTokens(runner, texts);
  return texts.map(({ text, words, units }, index) => {
    const tagOf = ({ token }: Word): Scored => tokenTags[index][token] ?? OUTSIDE;
    const tagged = units.map(tagOf);
    const tags = words.map((word) => tagOf(word).label);
    const entities = entitiesIn(tagged.map(({ label }) => label)).map(({ type, first, last }) => {
      const start = toUtf16(text, units[first].start);
      const end = toUtf16(text, units[last].end);
      const scores = tagged.slice(first, last + 1).map(({ score }) => score);
      return { label: type, score: sum(scores) / scores.length, text: text.slice(start, end), start, end };
    });
    return { entities, tags };
  });
}

/** A tag for each word, and the entities that the tags spell. */
export const SERVED_TOKEN_CLASSIFICATION: ServedTask<TextOrWords, Tagging> = {
  aliases: ['ner'],
  head: { classSuffix: 'ForTokenClassification', outputNames: ['logits'] },
  predict,
  readsWholeTexts: true,
};
