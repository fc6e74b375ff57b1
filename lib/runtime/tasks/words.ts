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

/** An ideograph; a word, with any inner apostrophes or dots and a leading @ or #; or one other character. */
const LETTERS = String.raw`(?:(?!\p{Script=Han})[\p{L}\p{N}\p{M}_])+`;
const WORD = new RegExp(String.raw`[@#]?${LETTERS}(?:[.'’-]${LETTERS})*|\S`, 'gu');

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
  const spans = [...text.matchAll(WORD)].map(({ 0: word, index }) => ({
    start: pointAt(index),
    end: pointAt(index + word.length),
  }));
  return alignWords(spans, tokens);
}

/** The words of a text as transformers' pipeline has them: by the tokenizer's own mark, or else by spaces. */
export function tokenizerWords(text: string, tokens: Token[], tokenizer: TextTokenizer): Word[] {
  const characters = [...text];
  const { subwordPrefix } = tokenizer;
  const continuesWord = ({ id, start, end }: Token): boolean => {
    const token = tokenizer.idToToken(id) ?? '';
    if (id === tokenizer.unknownId) return false;
    if (subwordPrefix !== undefined) return [...token].length !== end - start;
    return start > 0 && characters[start - 1] !== ' ' && characters[start] !== ' ';
  };
  const words: Word[] = [];
  for (const [position, token] of tokens.entries()) {
    if (token.sequence === null) continue;
    const last = words.at(-1);
    if (last && continuesWord(token)) last.end = token.end;
    else words.push({ start: token.start, end: token.end, token: position });
  }
  return words;
}
