// From texts to results, for each task. Offsets are JavaScript's, ready for `slice`.
import { describeValue, InputError } from '../common/errors.js';
import { sum } from '../common/numbers.js';
import { mapInBatches, type Token } from '../data/tokenizer.js';
import { labelsOf, maxTokensOf } from '../models/encoders/config.js';
import { entitiesIn } from '../tasks/metrics.js';
import { bestAnswer, encodeWindows } from '../tasks/question-answering.js';
import { alignWords, encodeWords, type Word } from '../tasks/token-classification.js';
import { numbersOf } from '../tensor/tensor.js';
import type { Backend } from './backend.js';

export interface Scored {
  label: string;
  score: number;
}

/** The best label, and every label's score. For regression, `score` is the value. */
export interface Classification extends Scored {
  scores: Record<string, number>;
}

export interface Entity extends Scored {
  text: string;
  start: number;
  end: number;
}

export interface Tagging {
  entities: Entity[];
  /** One for each word. */
  tags: string[];
}

export interface ExtractedAnswer {
  answer: string;
  score: number;
  start: number;
  end: number;
}

export interface FilledMask {
  /** For each mask in the text, the five likeliest tokens. */
  masks: { token: string; score: number }[][];
  /** With the likeliest in place. */
  text: string;
}

export interface PipelineTypes {
  'text-classification': { input: string | { text: string; textPair?: string }; output: Classification };
  'token-classification': { input: string | { tokens: readonly string[] }; output: Tagging };
  'question-answering': { input: { question: string; context: string }; output: ExtractedAnswer };
  'masked-language-modeling': { input: string; output: FilledMask };
}

export type Predictors = {
  [Task in keyof PipelineTypes]: (
    backend: Backend,
    inputs: readonly PipelineTypes[Task]['input'][],
  ) => Promise<PipelineTypes[Task]['output'][]>;
};

/** A word, with any inner apostrophes or dots and a leading @ or #; or one other character. */
const WORD = /[@#]?[\p{L}\p{N}\p{M}_]+(?:[.'’-][\p{L}\p{N}\p{M}_]+)*|\S/gu;

const toUtf16 = (text: string, codePoints: number): number => [...text].slice(0, codePoints).join('').length;

function field(input: unknown, name: string): string {
  const value = (input as Record<string, unknown> | null)?.[name];
  if (typeof value === 'string') return value;
  throw new InputError(`Each input needs text in '${name}', but got ${describeValue(value ?? input)}.`);
}

async function splitIntoWords(
  { tokenizer }: Backend,
  input: PipelineTypes['token-classification']['input'],
): Promise<{ text: string; tokens: Token[]; words: Word[] }> {
  if (typeof input !== 'string') {
    if (!Array.isArray(input?.tokens)) throw new InputError('Each input must be text, or { tokens: [...] }.');
    return { text: input.tokens.join(' '), ...(await encodeWords(input.tokens, tokenizer)) };
  }
  const { tokens } = await encodeWords([input], tokenizer);
  let [unit, point] = [0, 0];
  const pointAt = (index: number): number => (
    (point += [...input.slice(unit, index)].length),
    (unit = index),
    point
  );
  const spans = [...input.matchAll(WORD)].map(({ 0: word, index }) => ({
    start: pointAt(index),
    end: pointAt(index + word.length),
  }));
  return { text: input, tokens, words: alignWords(spans, tokens) };
}

export const PREDICTORS: Predictors = {
  async 'text-classification'(backend, inputs) {
    const { config, tokenizer, maxLength } = backend;
    const labels = labelsOf(config);
    const sequences = await mapInBatches(inputs, (input) =>
      typeof input === 'string'
        ? tokenizer.encode(input, { maxLength })
        : tokenizer.encode(field(input, 'text'), { pair: input.textPair, maxLength }),
    );
    return backend.logits(sequences, (logits) => {
      const scores = numbersOf(
        labels.length === 1
          ? logits
          : config.problem_type === 'multi_label_classification'
            ? logits.sigmoid()
            : logits.softmax(0),
      );
      const best = scores.indexOf(Math.max(...scores));
      return {
        label: labels[best],
        score: scores[best],
        scores: Object.fromEntries(labels.map((label, index) => [label, scores[index]])),
      };
    });
  },

  async 'token-classification'(backend, inputs) {
    const labels = labelsOf(backend.config).map((label) => (label === '0' ? 'O' : label));
    const texts = await mapInBatches(inputs, (input) => splitIntoWords(backend, input));
    // A long text is tagged piece by piece, each between the two special tokens.
    const room = backend.maxLength - 2;
    const pieces = texts.map(({ tokens }) =>
      Array.from({ length: Math.ceil((tokens.length - 2) / room) }, (_, index) => [
        tokens[0],
        ...tokens.slice(1, -1).slice(index * room, (index + 1) * room),
        ...tokens.slice(-1),
      ]),
    );
    const scored = await backend.logits(pieces.flat(), (logits) => {
      const { values, indices } = logits.softmax(1).max(1);
      const scores = numbersOf(values);
      return numbersOf(indices).map((index, at): Scored => ({ label: labels[index], score: scores[at] }));
    });
    return texts.map(({ text, words }, index) => {
      const own = scored.splice(0, pieces[index].length);
      const tagged = words.map(({ token }) =>
        token < 0 ? { label: 'O', score: 1 } : own[Math.floor((token - 1) / room)][1 + ((token - 1) % room)],
      );
      const tags = tagged.map(({ label }) => label);
      const entities = entitiesIn(tags).map(({ type, first, last }) => {
        const [start, end] = [toUtf16(text, words[first].start), toUtf16(text, words[last].end)];
        return {
          label: type,
          score: sum(tagged.slice(first, last + 1).map(({ score }) => score)) / (last - first + 1),
          text: text.slice(start, end),
          start,
          end,
        };
      });
      return { entities, tags };
    });
  },

  async 'question-answering'(backend, inputs) {
    const { config, tokenizer, maxLength } = backend;
    const windows = await mapInBatches(inputs, (input) =>
      encodeWindows(
        field(input, 'question'),
        field(input, 'context'),
        tokenizer,
        maxLength,
        (config.doc_stride as number | undefined) ?? 128,
      ),
    );
    const logits = await backend.logits(windows.flat(), (window) => window.tolist() as number[][]);
    return inputs.map(({ context }, index) => {
      const found = bestAnswer(
        context,
        windows[index],
        logits.splice(0, windows[index].length),
        config.allows_no_answer === true,
      );
      return {
        answer: found.answer,
        score: found.score,
        start: toUtf16(context, found.start),
        end: toUtf16(context, found.end),
      };
    });
  },

  async 'masked-language-modeling'(backend, inputs) {
    const { tokenizer } = backend;
    const mask = tokenizer.idToToken(tokenizer.maskId ?? 0) ?? '';
    const sequences = await mapInBatches(inputs, (input) =>
      tokenizer.encode(input, { maxLength: maxTokensOf(backend.config) }),
    );
    const places = sequences.map((tokens) =>
      tokens.flatMap(({ id }, at) => (id === tokenizer.maskId ? at : [])),
    );
    if (places.some((found) => found.length === 0))
      throw new InputError(`Each text needs a ${mask} to fill, within the model's length.`);
    const candidates = await backend.logits(sequences, (logits, index) =>
      places[index].map((at) => logits.select(0, at).softmax(0).topk(5)),
    );
    return mapInBatches([...inputs.keys()], async (index) => {
      const masks = await mapInBatches(candidates[index], async ({ values, indices }) => {
        const tokens = await mapInBatches(numbersOf(indices), (id) => tokenizer.decode([id]));
        return numbersOf(values).map((score, rank) => ({ token: tokens[rank].trim(), score }));
      });
      let next = 0;
      return { masks, text: inputs[index].replaceAll(mask, () => masks[next++]?.[0].token ?? mask) };
    });
  },
};
