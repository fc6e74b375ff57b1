import { labelsOf } from '../format/config.js';
import { checkText, InputError } from '../support/errors.js';
import { argmax, probabilitiesOf, range, sum } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import type { Token } from '../tokenizer/token.js';
import { entitiesIn, plainTag } from './entities.js';
import { type Section, sectionsOf, sectionsOfLength, utf16OffsetsOf } from './sections.js';
import type { Runner, Scored, ServedTask } from './task.js';
import { encodeWords, entityUnits, type Word, writtenWords } from './words.js';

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

/** A text or a section of it. Its words' offsets are JavaScript's, in the whole text. */
interface SplitText {
  tokens: Token[];
  /** Those that get a tag in the result. */
  words: Word[];
  /** Those that entities are made of. */
  units: Word[];
}

/** A text, and the functions that split each of its sections. */
interface Reading {
  text: string;
  sections: (() => Promise<SplitText>)[];
}

/** What has been found in a text so far. Of a run of units outside entities, only the first is kept. */
interface Found {
  tags: string[];
  units: (Scored & { start: number; end: number })[];
}

const OUTSIDE: Scored = { label: 'O', score: 1 };
const SECTION_OF_WORDS = { length: 1500, margin: 100 };
/** A word's tag is that of its first token. */
const MOST_CHARACTERS_OF_WORD = 256;

async function splitText({ tokenizer, config }: Runner, whole: string, section: Section): Promise<SplitText> {
  const text = whole.slice(section.start, section.end);
  // A model that was trained here has always seen a space before the first word.
  const wasTrainedHere = 'max_seq_length' in config;
  const tokens = wasTrainedHere
    ? (await encodeWords([text], tokenizer)).tokens
    : await tokenizer.encode(text);
  const toUtf16 = utf16OffsetsOf(text);
  const own = (words: Word[]): Word[] =>
    words
      .map(({ start, end, token }) => ({
        start: section.start + toUtf16(start),
        end: section.start + toUtf16(end),
        token,
      }))
      .filter(({ start }) => start >= section.ownStart && start < section.ownEnd);
  const words = writtenWords(text, tokens);
  return { tokens, words: own(words), units: own(entityUnits(text, tokens, words, tokenizer)) };
}

function readingOf(runner: Runner, input: TextOrWords): Reading {
  if (typeof input === 'string') {
    const sections = sectionsOf(input, runner.maxLength);
    return { text: input, sections: sections.map((section) => () => splitText(runner, input, section)) };
  }
  if (!Array.isArray(input?.tokens)) throw new InputError('Each input must be text, or { tokens: [...] }.');
  const given: readonly string[] = input.tokens;
  const starts = [0];
  for (const word of given) {
    checkText('Each of the tokens', word);
    starts.push(starts[starts.length - 1] + word.length + 1);
  }
  const split = async ({ start, ownStart, ownEnd, end }: Section): Promise<SplitText> => {
    const read = given.slice(start, end).map((word) => word.slice(0, MOST_CHARACTERS_OF_WORD));
    const { tokens, words: all } = await encodeWords(read, runner.tokenizer);
    const words = all
      .map(({ token }, at) => ({ token, start: starts[start + at], end: starts[start + at + 1] - 1 }))
      .slice(ownStart - start, ownEnd - start);
    return { tokens, words, units: words };
  };
  const sections = sectionsOfLength(given.length, SECTION_OF_WORDS);
  return { text: given.join(' '), sections: sections.map((section) => () => split(section)) };
}

/** Each token's best label. Windows overlap, and a token's label comes from one in which it has context on both sides. */
async function tagTokens(runner: Runner, labels: string[], texts: SplitText[]): Promise<Scored[][]> {
  const room = runner.maxLength - 2;
  const margin = Math.floor(room / 8);
  const step = room - 2 * margin;
  const windows = texts.map(({ tokens }) => {
    const body = tokens.slice(1, -1);
    const count = body.length === 0 ? 0 : 1 + Math.max(0, Math.ceil((body.length - room) / step));
    return range(count).map((at) => [
      tokens[0],
      ...body.slice(at * step, at * step + room),
      ...tokens.slice(-1),
    ]);
  });
  const bestOf = (logits: Float32Array): Scored => {
    const best = argmax(logits);
    return { label: labels[best], score: probabilitiesOf(logits)[best] };
  };
  const scored = await runner.logits(windows.flat(), (rows) => rows.map(bestOf));
  return windows.map(({ length }) => {
    const body = scored
      .splice(0, length)
      .flatMap((window, at) => window.slice(at > 0 ? 1 + margin : 1, at < length - 1 ? -1 - margin : -1));
    return [OUTSIDE, ...body];
  });
}

function addTo({ tags, units }: Found, section: SplitText, tokenTags: Scored[]): void {
  const tagOf = ({ token }: Word): Scored => tokenTags[token] ?? OUTSIDE;
  for (const word of section.words) tags.push(tagOf(word).label);
  for (const unit of section.units) {
    const { label, score } = tagOf(unit);
    if (label !== 'O' || units.at(-1)?.label !== 'O') {
      units.push({ label, score, start: unit.start, end: unit.end });
    }
  }
}

function entitiesOf(text: string, { units }: Found, labels: string[]): Entity[] {
  const tags = units.map(({ label }) => label);
  return entitiesIn(tags, labels).map(({ type, first, last }) => {
    const { start } = units[first];
    const { end } = units[last];
    const scores = units.slice(first, last + 1).map(({ score }) => score);
    return { label: type, score: sum(scores) / scores.length, text: text.slice(start, end), start, end };
  });
}

async function predict(runner: Runner, inputs: readonly TextOrWords[]): Promise<Tagging[]> {
  const labels = labelsOf(runner.config).map(plainTag);
  const readings = await mapInTurns(inputs, (input) => readingOf(runner, input), runner.signal);
  const found = readings.map((): Found => ({ tags: [], units: [] }));
  // All texts' first sections run together, then their second ones, and so on.
  let unfinished = range(readings.length);
  for (let round = 0; unfinished.length > 0; round++) {
    const sections = await mapInTurns(unfinished, (at) => readings[at].sections[round](), runner.signal);
    const tokenTags = await tagTokens(runner, labels, sections);
    for (const [index, at] of unfinished.entries()) addTo(found[at], sections[index], tokenTags[index]);
    unfinished = unfinished.filter((at) => round + 1 < readings[at].sections.length);
    runner.signal?.throwIfAborted();
  }
  return readings.map(({ text }, at) => ({
    entities: entitiesOf(text, found[at], labels),
    tags: found[at].tags,
  }));
}

/** A tag for each word, and the entities that the tags spell. */
export const SERVED_TOKEN_CLASSIFICATION: ServedTask<TextOrWords, Tagging> = {
  aliases: ['ner'],
  head: { classSuffix: 'ForTokenClassification', outputNames: ['logits'] },
  predict,
  readsWholeTexts: true,
};
