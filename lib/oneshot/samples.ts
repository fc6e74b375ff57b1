// From one calibration sample, in any of its forms, to the tokens that the model would get for it in use.
import { describeValue, InputError, warn } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { type ChatFormat, chatFormatOf, type Message, messageOfTurn } from '../data/chat.js';
import { Tokenizer } from '../data/tokenizer.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { numberIn } from '../runtime/format/config.js';

/** The keys that can hold a sample, best first. Ids beside a text may be another tokenizer's. */
export const SAMPLE_KEYS = [
  'text',
  'sentence',
  'context',
  'messages',
  'conversations',
  'conversation',
  'input_ids',
  'prompt',
  'content',
];

/** A sample, before it is tokenized. */
export type Sample = { ids: number[] } | { text: string } | { messages: Message[]; tools?: unknown };

const isIdList = (value: unknown): value is number[] => Array.isArray(value) && typeof value[0] === 'number';

/** The sample in a value. Of a record, `key` holds it; its other keys may mask it or go on with it. */
export function sampleIn(value: unknown, key?: string): Sample {
  const record = isPlainObject(value) ? value : undefined;
  const chosen = key ?? SAMPLE_KEYS.find((name) => record?.[name] !== undefined);
  const { attention_mask: mask, completion, tools } = record ?? {};
  const given = record && chosen !== undefined ? (record[chosen] ?? '') : value;
  const own = ArrayBuffer.isView(given) ? Array.from(given as Int32Array, Number) : given;
  const rest = chosen === 'prompt' ? completion : undefined;
  if (typeof own === 'string' || typeof own === 'number') {
    return { text: `${own}${typeof rest === 'string' ? rest : ''}` };
  }
  if (isIdList(own)) return { ids: Array.isArray(mask) ? own.filter((_, at) => mask[at]) : own };
  if (Array.isArray(own)) {
    return { messages: [own, Array.isArray(rest) ? rest : []].flat().map(messageOfTurn), tools };
  }
  throw new InputError(
    `a sample must be text, token ids, messages, or an object with 'text', 'input_ids' or 'messages', but is ${describeValue(own)}.`,
  );
}

/** True for a sample with nothing in it. */
export function isEmptySample(sample: Sample): boolean {
  if ('text' in sample) return sample.text.trim() === '';
  return ('ids' in sample ? sample.ids : sample.messages).length === 0;
}

/** Tokenizes samples for one model. A tokenizer is loaded only if some sample needs it. */
export class SampleEncoder {
  private loaded: Tokenizer | undefined;
  private readonly chat: ChatFormat | undefined;
  private hasWarned: boolean = false;

  constructor(
    private readonly model: Module,
    private readonly location: string,
    private readonly maxLength: number,
  ) {
    this.chat = chatFormatOf(provenanceOf(model), location);
  }

  private get tokenizer(): Tokenizer {
    this.loaded ??= Tokenizer.fromProvenance(provenanceOf(this.model), this.location);
    return this.loaded;
  }

  /** Messages as text, and ids checked, so that what can fail does so while the sample's place is known. */
  resolve(sample: Sample): Exclude<Sample, { messages: unknown }> & { isTemplated?: boolean } {
    if ('text' in sample) return sample;
    if ('ids' in sample) {
      const words = numberIn(provenanceOf(this.model).config ?? {}, 'vocab_size') ?? Infinity;
      const stranger = sample.ids.findIndex((id) => !Number.isInteger(id) || id < 0 || id >= words);
      if (stranger < 0) return sample;
      throw new InputError(
        `${describeValue(sample.ids[stranger])} is no token id of this model, which has ${words}. Use the model's own tokenizer.`,
      );
    }
    if (this.chat) return { text: this.chat(sample.messages, sample.tools), isTemplated: true };
    if (!this.hasWarned) {
      warn(
        `${this.location} has no chat template, so each conversation's messages are joined as plain text.`,
      );
    }
    this.hasWarned = true;
    return { text: sample.messages.map(({ content }) => content).join('\n\n') };
  }

  async encode(sample: ReturnType<SampleEncoder['resolve']>): Promise<number[]> {
    if ('ids' in sample) return sample.ids.slice(0, this.maxLength);
    const tokens = await this.tokenizer.encode(sample.text);
    const own = tokens.filter(({ sequence }) => sequence !== null);
    // Text that has been through the template has its opening token already.
    const isFramed = sample.isTemplated ?? (tokens[0]?.sequence === null && tokens[0].id === own[0]?.id);
    if (isFramed) return own.slice(0, this.maxLength).map(({ id }) => id);
    const fitting =
      tokens.length > this.maxLength
        ? await this.tokenizer.encode(sample.text, { maxLength: this.maxLength })
        : tokens;
    return fitting.map(({ id }) => id);
  }
}
