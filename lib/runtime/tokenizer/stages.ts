// From characters to tokens: added tokens, the normalizer, the pre-tokenizer, and the model.
import { printable } from '../support/errors.js';
import { AddedTokens, type AddedTokenSink } from './added-tokens.js';
import { AlignedText, charactersOf, type Normalizer, type WordSink } from './aligned-text.js';
import { bpe } from './bpe.js';
import { type StoredTokenizer, type TokenizerDescription, UnsupportedPart } from './description.js';
import { normalizerOf } from './normalizers.js';
import { preTokenizerOf } from './pre-tokenizers.js';
import { TokenList, type WordModel } from './token-list.js';
import type { Token } from './token.js';
import { type Margins, marginsOf, trim } from './trimming.js';
import { unigram } from './unigram.js';
import type { Vocabulary } from './vocabulary.js';
import { withWordCache } from './word-cache.js';
import { wordPiece } from './word-piece.js';

function modelOf({ description: { model }, tables }: StoredTokenizer, vocabulary: Vocabulary): WordModel {
  if (model.type === 'WordPiece') return wordPiece(model, vocabulary);
  if (model.type === 'Unigram' && tables.scores) return unigram(model, vocabulary, tables.scores);
  if (model.type === 'BPE' && tables.merges) return bpe(model, vocabulary, tables.merges);
  throw new UnsupportedPart(`the model ${printable(String(model.type))}`);
}

/** What `Stages.run` found. */
export interface Found {
  tokens: Token[];
  /** How many characters of words came after the last word that was cut into tokens. */
  lookahead: number;
}

/** A tokenizer's stages, joined. They share buffers, so one text is run at a time. */
export class Stages {
  /** The most characters that an added token has. */
  readonly longestAddedToken: number;
  private readonly normalize: Normalizer;
  private readonly rawTokens: AddedTokens;
  private readonly normalizedTokens: AddedTokens;
  private readonly model: WordModel;
  private readonly addWords: WordSink;
  private readonly trimming: TokenizerDescription['trimming'];
  private readonly margins: Margins[] = [];
  private readonly segment = new AlignedText();
  private list = new TokenList(0, 0);
  private limit = 0;
  private lookahead = 0;

  constructor(
    stored: StoredTokenizer,
    private readonly vocabulary: Vocabulary,
  ) {
    const { normalizers, preTokenizers, addedTokens, trimming } = stored.description;
    this.normalize = normalizerOf(normalizers, stored.tables);
    this.rawTokens = new AddedTokens(
      addedTokens.filter(({ normalized }) => !normalized),
      (content) => content,
    );
    this.normalizedTokens = new AddedTokens(
      addedTokens.filter(({ normalized }) => normalized),
      (content) => this.normalized(content),
    );
    this.longestAddedToken = Math.max(this.rawTokens.longest, this.normalizedTokens.longest);
    this.model = withWordCache(modelOf(stored, vocabulary));
    this.addWords = preTokenizerOf(preTokenizers, this.addWord);
    this.trimming = trimming;
  }

  normalized(text: string): string {
    return this.normalize(this.segment.read(text, 0, text.length)).slice();
  }

  mayStartAddedToken(char: number): boolean {
    const normalized = charactersOf(this.normalized(String.fromCodePoint(char)));
    return this.rawTokens.startsWith(char) || normalized.some((own) => this.normalizedTokens.startsWith(own));
  }

  /** True if there are enough tokens, so that these characters are only counted. */
  private skips(count: number): boolean {
    const isFull = this.list.tokens.length >= this.limit;
    if (isFull) this.lookahead += count;
    return isFull;
  }

  private trimAt(index: number, margins: Margins): void {
    const token = this.list.tokens[index];
    const isFirst = index === 0 || token.start === 0;
    trim(token, margins, isFirst && this.trimming?.keepsFirstSpace === true);
  }

  private readonly addWord: WordSink = (text, start, end) => {
    if (this.skips(end - start)) return;
    const { tokens } = this.list;
    const before = tokens.length;
    this.model(text, start, end, this.list);
    for (let index = before; this.trimming && index < tokens.length; index++) {
      const { id } = tokens[index];
      this.margins[id] ??= marginsOf(this.vocabulary.tokenOf(id) ?? '');
      this.trimAt(index, this.margins[id]);
    }
  };

  private readonly addToken: AddedTokenSink = (id, text, start, end) => {
    if (this.skips(end - start)) return;
    this.list.add(id, text, start, end);
    if (this.trimming) this.trimAt(this.list.tokens.length - 1, marginsOf(text.slice(start, end)));
  };

  private readonly addSegment: WordSink = (text, start, end) => {
    const segment = end - start === text.length ? text : this.segment.reset().append(text, start, end);
    this.normalizedTokens.split(this.normalize(segment), this.addToken, this.addWords);
  };

  /** Adds a text's tokens to `list`, up to the end of the word that gives it `limit` of them. */
  run(text: AlignedText, list: TokenList, limit: number = Infinity): Found {
    this.list = list;
    this.limit = limit;
    this.lookahead = 0;
    this.rawTokens.split(text, this.addToken, this.addSegment);
    return { tokens: list.tokens, lookahead: this.lookahead };
  }
}
