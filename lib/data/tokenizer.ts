import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import type * as Tokenizers from 'tokenizers';
import { checkText, describeValue, InputError, memberOf, messageOf } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { toList } from '../common/objects.js';
import { isGguf, openGguf } from '../formats/gguf/read.js';
import { tokenizerFilesOf } from '../formats/gguf/tokenizer.js';
import { tokenizerDefinition } from '../formats/tokenizer-definition.js';
import { readTokenizerFiles } from '../formats/tokenizer-files.js';
import { TokenizerSettings } from '../formats/tokenizer-settings.js';
import { locateModel } from '../hub/locate.js';
import type { Heritage } from '../nn/heritage.js';
import { tensor } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import { AsciiWordPiece } from './ascii-word-piece.js';

/** The `sequence` of a prompt's token that pooling leaves out, and its value in an attention mask. */
export const PROMPT_MARK = 2;

/** One token, with where it came from. */
export interface Token {
  id: number;
  typeId: number;
  /** 0 in the first text, 1 in the second, and null for a special token. */
  sequence: number | null;
  /** Its place in its text, in code points. */
  start: number;
  end: number;
}

/** The options of `Tokenizer.encode`. */
export interface EncodeOptions {
  pair?: string;
  /** Cuts the longer text first. */
  maxLength?: number;
}

/** How many tokens each of two texts keeps when only `room` fit. */
function shares(first: number, second: number, room: number): number[] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first <= second ? [shorter, room - shorter] : [room - shorter, shorter];
}

function truncate(tokens: Token[], maxLength: number, keepsEnd: boolean): Token[] {
  if (tokens.length <= maxLength) return tokens;
  const first = tokens.filter((token) => token.sequence === 0).length;
  const second = tokens.filter((token) => token.sequence === 1).length;
  const room = maxLength - (tokens.length - first - second);
  if (room < 1) throw new InputError(`A maximum length of ${maxLength} leaves no room for text.`);
  const left = shares(first, second, room);
  const fits = ({ sequence }: Token): boolean => sequence === null || left[sequence]-- > 0;
  return keepsEnd ? tokens.toReversed().filter(fits).reverse() : tokens.filter(fits);
}

/** Hugging Face's Rust tokenizers, set up from a model's files as transformers sets them up. */
export class Tokenizer {
  readonly padId: number;
  readonly maskId: number | undefined;
  /** Byte-level tokenizers take a word's leading space as part of it. */
  readonly marksSpaces: boolean;
  /** @internal What starts a token that continues a word, such as `##`. */
  readonly subwordPrefix: string | undefined;
  /** @internal */
  readonly unknownId: number | undefined;
  private readonly shortcut: AsciiWordPiece | undefined;
  private readonly truncatesLeft: boolean;
  private readonly native: Tokenizers.Tokenizer;

  private constructor(settings: TokenizerSettings) {
    if (!(settings instanceof TokenizerSettings)) {
      throw new InputError('Make a tokenizer with Tokenizer.fromPretrained(folder).');
    }
    const library = createRequire(import.meta.url)('tokenizers') as typeof Tokenizers;
    const definition = tokenizerDefinition(settings);
    if (settings.values.split_special_tokens === true) {
      throw new InputError(
        `The tokenizer in ${settings.location} sets split_special_tokens, which is not supported. Remove that key.`,
      );
    }
    try {
      this.native = library.Tokenizer.fromString(JSON.stringify(definition));
    } catch (error) {
      throw new InputError(`Cannot read the tokenizer in ${settings.location}: ${messageOf(error)}`);
    }
    this.native.disablePadding();
    this.native.disableTruncation();
    const idOf = (role: string, ...usual: string[]): number | undefined =>
      [settings.token(role) ?? [], usual]
        .flat()
        .map((token) => this.native.tokenToId(token))
        .find((id) => id !== null);
    this.padId = idOf('pad', '[PAD]', '<pad>') ?? 0;
    this.maskId = idOf('mask', '[MASK]', '<mask>');
    this.unknownId = idOf('unk', '[UNK]', '<unk>');
    this.shortcut = AsciiWordPiece.of(definition, settings, (role) => idOf(role));
    this.marksSpaces = JSON.stringify(definition.pre_tokenizer ?? null).includes('"ByteLevel"');
    const prefix = memberOf(definition.model, 'continuing_subword_prefix');
    this.subwordPrefix = typeof prefix === 'string' && prefix !== '' ? prefix : undefined;
    this.truncatesLeft =
      (settings.values.truncation_side ??
        String(memberOf(definition.truncation, 'direction')).toLowerCase()) === 'left';
  }

  /** From a model's folder, GGUF file, `zoo:` stub or hub id. */
  static fromPretrained(source: string): Tokenizer {
    const folder = locateModel(source, 'tokenizer');
    if (isGguf(folder)) {
      return Tokenizer.fromHeritage(tokenizerFilesOf(openGguf(folder).metadata, source), source);
    }
    const file = path.join(folder, 'config.json');
    const config = fs.existsSync(file) ? readJsonObject(file, 'model config') : {};
    return Tokenizer.fromHeritage({ config, files: readTokenizerFiles(folder, config) }, source);
  }

  /** @internal */
  static fromHeritage({ files, config = {} }: Heritage, location: string): Tokenizer {
    return new Tokenizer(new TokenizerSettings(files, config, location));
  }

  get vocabSize(): number {
    return this.native.getVocabSize(true);
  }

  idToToken(id: number): string | undefined {
    return this.native.idToToken(id) ?? undefined;
  }

  async encode(text: string, options: EncodeOptions = {}): Promise<Token[]> {
    if (typeof options !== 'object' || options === null) {
      throw new InputError(
        `encode takes { pair, maxLength } after the text, but got ${describeValue(options)}.`,
      );
    }
    const { pair, maxLength = Infinity } = options;
    if (typeof text !== 'string') throw new TypeError(`Expected text, but got ${describeValue(text)}.`);
    if (pair !== undefined && pair !== null) checkText('The second text of a pair', pair);
    const texts = typeof pair === 'string' ? [text, pair] : [text];
    const tokens = this.shortcut?.encode(texts) ?? (await this.encodeInLibrary(text, pair));
    return truncate(tokens, maxLength, this.truncatesLeft);
  }

  private async encodeInLibrary(text: string, pair: string | undefined): Promise<Token[]> {
    const encoding = await this.native.encode(text, pair);
    const typeIds = encoding.getTypeIds();
    const offsets = encoding.getOffsets();
    const sequences = encoding.getSequenceIds();
    const special = encoding.getSpecialTokensMask();
    return encoding
      .getIds()
      .map((id, at) => ({
        id,
        typeId: typeIds[at],
        sequence: special[at] ? null : (sequences[at] ?? 0),
        start: offsets[at][0],
        end: offsets[at][1],
      }));
  }

  decode(ids: readonly number[]): Promise<string> {
    const list = memberOf(ids, Symbol.iterator) ? [...ids] : undefined;
    if (!list?.every(Number.isInteger)) {
      throw new InputError(`decode takes a list of ids, but got ${describeValue(ids)}.`);
    }
    return this.native.decode(list, true);
  }

  /** A model's inputs, padded to the longest of this batch. */
  pad(batch: readonly (readonly Pick<Token, 'id' | 'typeId'>[])[]): {
    input_ids: Tensor;
    attention_mask: Tensor;
    token_type_ids: Tensor;
  } {
    const stranger: unknown = toList(batch).find((tokens) => !Array.isArray(tokens));
    if (stranger !== undefined || !Array.isArray(batch satisfies unknown)) {
      throw new InputError(`pad takes a list of what encode gives, but found ${describeValue(stranger)}.`);
    }
    return {
      input_ids: padRows(
        batch.map((tokens) => tokens.map(({ id }) => id)),
        this.padId,
      ),
      attention_mask: padRows(
        batch.map((tokens) =>
          tokens.map((token) => ((token as Token).sequence === PROMPT_MARK ? PROMPT_MARK : 1)),
        ),
        0,
      ),
      token_type_ids: padRows(
        batch.map((tokens) => tokens.map(({ typeId }) => typeId)),
        0,
      ),
    };
  }
}

/** Rows of integers as one `int64` matrix. */
export function padRows(rows: readonly (readonly number[])[], filler: number): Tensor {
  const width = rows.reduce((longest, row) => Math.max(longest, row.length), 0);
  const flat = new Int32Array(rows.length * width).fill(filler);
  rows.forEach((row, index) => flat.set(row, index * width));
  return tensor(flat, { shape: [rows.length, width], dtype: 'int64' });
}

/** Maps in parallel, a few hundred at a time, so that the tokenizer's threads stay busy. */
export async function mapInBatches<From, To>(
  items: readonly From[],
  convert: (item: From) => Promise<To>,
): Promise<To[]> {
  const results: To[] = [];
  for (let start = 0; start < items.length; start += 512) {
    // Some work never leaves the main thread, and must not keep it for long.
    if (start > 0) await yieldToEventLoop();
    results.push(...(await Promise.all(items.slice(start, start + 512).map(convert))));
  }
  return results;
}
