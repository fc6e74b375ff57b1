// How long a text is for a task's model, with all that the task puts around it.
import { checkText, InputError } from '../support/errors.js';
import { isCount } from '../format/signature.js';
import { takingTurns } from '../support/turns.js';
import { type Span, Splitter } from './length.js';
import { sectionsOf } from './sections.js';
import { promptFor, sentenceEncoder, sentenceSettingsIn } from './sentence-settings.js';
import type { EmbeddingOptions, Runner } from './task.js';

const USUAL_OVERLAP = 32;

/** Counts up to `most`, with the special tokens and an embedder's prompt. */
async function counterOf(
  runner: Runner,
  options: EmbeddingOptions,
  most: number,
): Promise<(text: string) => Promise<number>> {
  const settings = sentenceSettingsIn(runner.config);
  const encode = await sentenceEncoder(runner.tokenizer, settings, promptFor(settings, options), most);
  return async (text) => (await encode(text)).length;
}

function checkAll(what: string, texts: readonly unknown[]): asserts texts is string[] {
  for (const text of texts) checkText(what, text);
}

/** The tokens of each whole text. */
export async function countTokens(
  runner: Runner,
  texts: readonly unknown[],
  options: EmbeddingOptions,
): Promise<number[]> {
  checkAll('A text to count', texts);
  const count = await counterOf(runner, options, Infinity);
  const pause = takingTurns();
  const counts: number[] = [];
  for (const text of texts) {
    let total = 0;
    for (const { start, ownStart, ownEnd } of sectionsOf(text, runner.maxLength)) {
      total += await count(text.slice(start, ownEnd));
      if (ownStart > 0) total -= await count(text.slice(start, ownStart));
      await pause();
    }
    counts.push(total);
  }
  return counts;
}

/** The pieces of each text. Neighbours share `overlap` tokens, or a few more where a word would be cut. */
export async function splitTexts(
  runner: Runner,
  texts: readonly unknown[],
  options: EmbeddingOptions & { overlap?: number; signal?: AbortSignal },
): Promise<Span[][]> {
  checkAll('A text to split', texts);
  const { tokenizer, maxLength } = runner;
  const count = await counterOf(runner, options, maxLength + 1);
  const room = maxLength - (await count(''));
  const { overlap = Math.min(USUAL_OVERLAP, Math.floor(room / 8)) } = options;
  if (!isCount(overlap)) {
    throw new InputError(`overlap must be a whole number of tokens, but is ${String(overlap)}.`);
  }
  const splitter = new Splitter(tokenizer, async (text) => (await count(text)) <= maxLength, room, overlap);
  const pause = takingTurns(options.signal);
  const spans: Span[][] = [];
  for (const text of texts) {
    spans.push(await splitter.spansOf(text, pause));
    await pause();
  }
  return spans;
}
