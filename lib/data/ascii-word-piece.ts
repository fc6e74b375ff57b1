// BERT's tokenizer for plain ASCII. For one sentence, the trip to the library's thread and back takes
// longer than the work.
import { memberOf } from '../common/errors.js';
import { type Json, toList } from '../common/objects.js';
import type { TokenizerSettings } from '../formats/tokenizer-settings.js';
import type { Token } from './tokenizer.js';

const PLAIN_TEXT = /^[ -~\t\n\r]*$/;
/** A run of letters and digits, or one mark. */
const WORD = /[A-Za-z\d]+|\S/g;
const LONGEST_WORD = 100;
/** Longer texts would hold the main thread up. */
const LONGEST_TEXT = 4096;

/** Gives the library's tokens, or declines the text. */
export class AsciiWordPiece {
  private readonly vocabulary: Record<string, unknown>;
  private readonly addedTokens: string[];

  constructor(
    definition: Record<string, Json>,
    private readonly lowercases: boolean,
    private readonly ids: { start: number; separator: number; unknown: number },
  ) {
    this.vocabulary = memberOf(definition.model, 'vocab') as Record<string, unknown>;
    this.addedTokens = toList(definition.added_tokens).map((token) =>
      String(memberOf(token, 'content')).toLowerCase(),
    );
  }

  /** For a definition that is BERT's in every stage, and whose added tokens are plain too. */
  static of(
    definition: Record<string, Json>,
    settings: TokenizerSettings,
    idOf: (role: string) => number | undefined,
  ): AsciiWordPiece | undefined {
    const isBert =
      settings.kind === 'bert' && memberOf(definition.model, 'continuing_subword_prefix') === '##';
    const arePlain = toList(definition.added_tokens).every((token) =>
      /^[!-~]+$/.test(String(memberOf(token, 'content'))),
    );
    const [start, separator, unknown] = ['cls', 'sep', 'unk'].map(idOf);
    if (!isBert || !arePlain || start === undefined || separator === undefined || unknown === undefined) {
      return undefined;
    }
    return new AsciiWordPiece(definition, memberOf(definition.normalizer, 'lowercase') === true, {
      start,
      separator,
      unknown,
    });
  }

  private takes(text: string): boolean {
    if (text.length > LONGEST_TEXT || !PLAIN_TEXT.test(text)) return false;
    const lower = text.toLowerCase();
    return !this.addedTokens.some((token) => lower.includes(token));
  }

  /** The longest known piece first; a word that cannot be spelt so is one unknown token. */
  private addWord(tokens: Token[], word: string, at: number, sequence: number): void {
    const before = tokens.length;
    let start = 0;
    let end = word.length > LONGEST_WORD ? 0 : word.length;
    while (end > start) {
      const id = this.vocabulary[start > 0 ? `##${word.slice(start, end)}` : word.slice(0, end)];
      if (typeof id !== 'number') {
        end--;
        continue;
      }
      tokens.push({ id, typeId: sequence, sequence, start: at + start, end: at + end });
      start = end;
      end = word.length;
    }
    if (start === word.length) return;
    tokens.length = before;
    tokens.push({ id: this.ids.unknown, typeId: sequence, sequence, start: at, end: at + word.length });
  }

  /** `texts` is one text, or a pair. */
  encode(texts: readonly string[]): Token[] | undefined {
    if (!texts.every((text) => this.takes(text))) return undefined;
    const tokens: Token[] = [{ id: this.ids.start, typeId: 0, sequence: null, start: 0, end: 0 }];
    for (const [sequence, text] of texts.entries()) {
      for (const { 0: word, index } of (this.lowercases ? text.toLowerCase() : text).matchAll(WORD)) {
        this.addWord(tokens, word, index, sequence);
      }
      tokens.push({ id: this.ids.separator, typeId: sequence, sequence: null, start: 0, end: 0 });
    }
    return tokens;
  }
}
