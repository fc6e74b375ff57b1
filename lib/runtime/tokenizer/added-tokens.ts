import { getOrAdd } from '../support/objects.js';
import { type AlignedText, charactersOf, type WordSink } from './aligned-text.js';
import { CLASSES, classesOf, isWhitespace } from './character-classes.js';
import type { AddedToken } from './description.js';

/** An added token, with the characters that stand for it in a text. */
interface Pattern {
  token: AddedToken;
  chars: number[];
}

/** Takes a stretch of a text that is an added token. */
export type AddedTokenSink = (id: number, text: AlignedText, start: number, end: number) => void;

const isInWord = (char: number): boolean => (classesOf(char) & CLASSES.word) !== 0;

/** Finds added tokens in a text: the leftmost first, and of those the longest. */
export class AddedTokens {
  /** The most characters that one has. */
  readonly longest: number;
  private readonly byFirst = new Map<number, Pattern[]>();
  /** By a character's low byte, which rules most out quickly. */
  private readonly mayStart = new Uint8Array(256);

  constructor(tokens: AddedToken[], spell: (content: string) => string) {
    const patterns = tokens
      .map((token) => ({ token, chars: charactersOf(spell(token.content)) }))
      .filter(({ chars }) => chars.length > 0)
      .sort((a, b) => b.chars.length - a.chars.length);
    for (const pattern of patterns) {
      getOrAdd(this.byFirst, pattern.chars[0], () => []).push(pattern);
      this.mayStart[pattern.chars[0] & 255] = 1;
    }
    this.longest = patterns.at(0)?.chars.length ?? 0;
  }

  startsWith(char: number): boolean {
    return this.byFirst.has(char);
  }

  private patternAt({ chars, length }: AlignedText, start: number): Pattern | undefined {
    const matches = (pattern: Pattern): boolean =>
      start + pattern.chars.length <= length && pattern.chars.every((char, at) => chars[start + at] === char);
    return this.byFirst.get(chars[start])?.find(matches);
  }

  /** Hands on each added token, and each stretch between them, in their order. */
  split(text: AlignedText, addToken: AddedTokenSink, addOther: WordSink): void {
    const { chars, length } = text;
    const { mayStart } = this;
    let done = 0;
    for (let at = this.longest > 0 ? 0 : length; at < length; at++) {
      const pattern = mayStart[chars[at] & 255] ? this.patternAt(text, at) : undefined;
      if (!pattern) continue;
      const { token } = pattern;
      let start = at;
      let end = at + pattern.chars.length;
      at = end - 1;
      const touchesWord = (start > 0 && isInWord(chars[start - 1])) || (end < length && isInWord(chars[end]));
      if (token.single_word && touchesWord) continue;
      while (token.lstrip && start > done && isWhitespace(chars[start - 1])) start--;
      while (token.rstrip && end < length && isWhitespace(chars[end])) end++;
      if (done < start) addOther(text, done, start);
      addToken(token.id, text, start, end);
      done = end;
    }
    if (done < length) addOther(text, done, length);
  }
}
