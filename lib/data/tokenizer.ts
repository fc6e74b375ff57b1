import fs from 'node:fs';
import path from 'node:path';
import { describeValue, InputError, memberOf } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { toList } from '../common/objects.js';
import { isGguf, openGguf } from '../formats/gguf/read.js';
import { tokenizerFilesOf } from '../formats/gguf/tokenizer.js';
import { readSentencePieces } from '../formats/sentencepiece.js';
import { readTokenizerFiles } from '../formats/tokenizer-files.js';
import { locateModel } from '../hub/locate.js';
import type { Provenance } from '../nn/provenance.js';
import { tokenizerDefinition } from '../runtime/tokenizer/folder/definition.js';
import { prepareTokenizer } from '../runtime/tokenizer/folder/prepare.js';
import { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import {
  type EncodeOptions,
  PROMPT_MARK,
  type TextTokenizer,
  type Token,
} from '../runtime/tokenizer/token.js';
import { tensor } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import { NativeTokenizer } from './native-tokenizer.js';

declare module '../runtime/runner.js' {
  interface RunnerTokenizers {
    main: Tokenizer;
  }
}

/** A model's tokenizer, set up from its files as transformers sets it up. */
export class Tokenizer {
  readonly padId: number;
  readonly maskId: number | undefined;
  /** Byte-level tokenizers take a word's leading space as part of it. */
  readonly marksSpaces: boolean;
  /** @internal What starts a token that continues a word, such as `##`. */
  readonly subwordPrefix: string | undefined;
  /** @internal */
  readonly unknownId: number | undefined;
  private readonly inner: TextTokenizer;

  private constructor(settings: TokenizerSettings) {
    if (!(settings instanceof TokenizerSettings)) {
      throw new InputError('Make a tokenizer with Tokenizer.fromPretrained(folder).');
    }
    const definition = tokenizerDefinition(settings, readSentencePieces);
    const prepared = prepareTokenizer(definition, settings);
    this.inner = 'tokenizer' in prepared ? prepared.tokenizer : new NativeTokenizer(definition, settings);
    this.padId = this.inner.padId;
    this.maskId = this.inner.maskId;
    this.unknownId = this.inner.unknownId;
    this.marksSpaces = this.inner.marksSpaces;
    this.subwordPrefix = this.inner.subwordPrefix;
  }

  /** From a model's folder, GGUF file, `zoo:` stub or hub id. */
  static fromPretrained(source: string): Tokenizer {
    const folder = locateModel(source, 'tokenizer');
    if (isGguf(folder)) {
      return Tokenizer.fromProvenance(tokenizerFilesOf(openGguf(folder).metadata, source), source);
    }
    const file = path.join(folder, 'config.json');
    const config = fs.existsSync(file) ? readJsonObject(file, 'model config') : {};
    return Tokenizer.fromProvenance({ config, files: readTokenizerFiles(folder, config) }, source);
  }

  /** @internal */
  static fromProvenance({ files, config = {} }: Provenance, location: string): Tokenizer {
    return new Tokenizer(new TokenizerSettings(files, config, location));
  }

  get vocabSize(): number {
    return this.inner.vocabSize;
  }

  idToToken(id: number): string | undefined {
    return this.inner.idToToken(id);
  }

  async encode(text: string, options: EncodeOptions = {}): Promise<Token[]> {
    if (typeof options !== 'object' || options === null) {
      throw new InputError(
        `encode takes { pair, maxLength } after the text, but got ${describeValue(options)}.`,
      );
    }
    return this.inner.encode(text, options);
  }

  decode(ids: readonly number[]): Promise<string> {
    const list = memberOf(ids, Symbol.iterator) ? [...ids] : undefined;
    if (!list?.every(Number.isInteger)) {
      throw new InputError(`decode takes a list of ids, but got ${describeValue(ids)}.`);
    }
    return Promise.resolve(this.inner.decode(list));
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
