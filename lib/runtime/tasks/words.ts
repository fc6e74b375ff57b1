// Words, and the tokens that carry their tags.
import type { TextTokenizer, Token } from '../tokenizer/token.js';

/** A stretch of a text, in code points. */
export interface WordSpan {
  start: number;
  end: number;
}

/** A word, with the position of its first token; -1 if it has none. */
export interface Word extends WordSpan {
  token: number;
}

/** The scripts, beside ideographs, that have no spaces between words. */
const UNSPACED = String.raw`\p{sc=Hira}\p{sc=Kana}\u30fc\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}`;
const LETTER = String.raw`(?![\p{sc=Han}${UNSPACED}])[\p{L}\p{N}\p{M}_]`;
/** A run of those scripts; a word, with any inner apostrophes or dots and a leading @ or #; or one other character. */
const WORD = new RegExp(
  String.raw`([${UNSPACED}]{1,200})|[@#]?(?:${LETTER})+(?:[.'’-](?:${LETTER})+)*|\S`,
  'gu',
);
const IS_LETTER = new RegExp(`^${LETTER}`, 'u');

let segmenter: Intl.Segmenter | undefined;

/** By the platform's dictionaries. */
function wordsOfRun(run: string): string[] {
  if (!('Segmenter' in Intl)) return [run];
  segmenter ??= new Intl.Segmenter(undefined, { granularity: 'word' });
  return Array.from(segmenter.segment(run), ({ segment }) => segment);
}

/** Finds each word's first token. */
function alignWords(spans: WordSpan[], tokens: Token[]): Word[] {
  let next = 0;
  return spans.map(({ start, end }) => {
    while (next < tokens.length && (tokens[next].sequence === null || tokens[next].end <= start)) next++;
    return { start, end, token: next < tokens.length && tokens[next].start < end ? next : -1 };
  });
}

/** Encodes words joined by spaces. The first gets a space too, so that it is split as the others are. */
export async function encodeWords(
  words: readonly string[],
  tokenizer: TextTokenizer,
  maxLength?: number,
): Promise<{ tokens: Token[]; words: Word[] }> {
  const lead = tokenizer.marksSpaces ? ' ' : '';
  const encoded = await tokenizer.encode(lead + words.join(' '), { maxLength });
  const tokens = encoded.map((token) => ({
    ...token,
    start: Math.max(0, token.start - lead.length),
    end: token.end - lead.length,
  }));
  const spans: WordSpan[] = [];
  for (const word of words) {
    const start = (spans.at(-1)?.end ?? -1) + 1;
    spans.push({ start, end: start + [...word].length });
  }
  return { tokens, words: alignWords(spans, tokens) };
}

/** The words of a text as a reader would count them. */
export function writtenWords(text: string, tokens: Token[]): Word[] {
  let unit = 0;
  let point = 0;
  const pointAt = (index: number): number => {
    point += [...text.slice(unit, index)].length;
    unit = index;
    return point;
  };
  const spans: WordSpan[] = [];
  for (const { 0: found, 1: run, index } of text.matchAll(WORD)) {
    let at = index;
    for (const word of run ? wordsOfRun(run) : [found]) {
      spans.push({ start: pointAt(at), end: pointAt(at + word.length) });
      at += word.length;
    }
  }
  return alignWords(spans, tokens);
}

/** The words that a tokenizer marks, as transformers' pipeline has them. None goes on where a reader's word starts. */
function markedWords(tokens: Token[], written: Word[], continuesWord: (id: number) => boolean): Word[] {
  const starts = new Set(written.map(({ start }) => start));
  const words: Word[] = [];
  for (const [position, { id, sequence, start, end }] of tokens.entries()) {
    if (sequence === null) continue;
    const last = words.at(-1);
    if (last && continuesWord(id) && (start < last.end || !starts.has(start))) last.end = end;
    else words.push({ start, end, token: position });
  }
  return words;
}

/** Written words that share a token share its tag, and so are one. Punctuation among them is in no entity. */
function joinedByTokens(text: string, written: Word[]): Word[] {
  const characters = [...text];
  const isMark = ({ start, end }: Word): boolean =>
    end - start === 1 && /[\p{P}\p{S}]/u.test(characters[start]);
  const words: Word[] = [];
  for (const word of written.filter(({ token }) => token >= 0)) {
    const last = words.at(-1);
    if (last?.token !== word.token) words.push({ ...word });
    else if (isMark(word) === isMark(last)) last.end = word.end;
    else if (isMark(word)) words.push({ ...word, token: -1 });
    else words.splice(-1, 1, { ...last, token: -1 }, { ...word });
  }
  return words;
}

/** The words that entities are made of. */
export function entityUnits(
  text: string,
  tokens: Token[],
  written: Word[],
  tokenizer: TextTokenizer,
): Word[] {
  const { subwordPrefix } = tokenizer;
  if (!subwordPrefix) return joinedByTokens(text, written);
  return markedWords(tokens, written, (id) => tokenizer.idToToken(id)?.startsWith(subwordPrefix) ?? false);
}

/** A stretch of a text, in JavaScript's offsets, without spaces around it and with the words at its ends whole. */
export function inWholeWords(text: string, span: WordSpan): WordSpan {
  const found = text.slice(span.start, span.end);
  let start = span.end - found.trimStart().length;
  let end = start + found.trim().length;
  const isInsideWord = (at: number): boolean =>
    at > 0 && at < text.length && IS_LETTER.test(text[at - 1]) && IS_LETTER.test(text[at]);
  if (start === end) return { start, end };
  while (isInsideWord(start)) start--;
  while (isInsideWord(end)) end++;
  return { start, end };
}
