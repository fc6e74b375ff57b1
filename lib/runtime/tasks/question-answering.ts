import { numberIn } from '../format/config.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import type { TextTokenizer, Token } from '../tokenizer/token.js';
import { sectionsOf, utf16OffsetsOf } from './sections.js';
import { type Runner, type ServedTask, type TaskOptions, textField } from './task.js';
import { inWholeWords } from './words.js';

const MAX_ANSWER_TOKENS = 30;
/** For each token that the model reads. A question is cut long before this. */
const MOST_QUESTION_CHARACTERS = 16;

/** A stretch of a context. */
export interface Answer {
  answer: string;
  /** In the context, in code points. */
  start: number;
  end: number;
}

/** The question with each stretch of the context that fits beside it. Stretches share `stride` tokens. */
export async function encodeWindows(
  question: string,
  context: string,
  tokenizer: TextTokenizer,
  maxLength: number,
  stride: number,
): Promise<Token[][]> {
  const tokens = await tokenizer.encode(question.trim(), { pair: context });
  const first = tokens.findIndex(({ sequence }) => sequence === 1);
  const last = tokens.findLastIndex(({ sequence }) => sequence === 1);
  if (tokens.length <= maxLength || first < 0) return [tokens.slice(0, maxLength)];
  // A very long question must leave the context some room.
  const head = tokens.slice(0, first).filter(({ sequence }, at) => sequence === null || at < maxLength / 2);
  const body = tokens.slice(first, last + 1);
  const tail = tokens.slice(last + 1);
  const room = maxLength - head.length - tail.length;
  if (room < 1) throw new InputError(`A maximum length of ${maxLength} leaves no room for the context.`);
  const step = room > stride ? room - stride : Math.ceil(room / 2);
  const count = 1 + Math.max(0, Math.ceil((body.length - room) / step));
  return Array.from({ length: count }, (_, index) => [
    ...head,
    ...body.slice(index * step, index * step + room),
    ...tail,
  ]);
}

/** The span with the highest start and end logits in any window. `logits` is `[window][token][start or end]`. */
export function bestAnswer(
  context: string,
  windows: Token[][],
  logits: (number[] | Float32Array)[][],
  mayBeEmpty: boolean,
): Answer & { score: number; total: number } {
  let best = {
    total: mayBeEmpty ? Math.min(...logits.map(([[start, end]]) => start + end)) : -Infinity,
    window: 0,
    start: 0,
    end: 0,
  };
  windows.forEach((tokens, window) => {
    tokens.forEach((first, from) => {
      for (
        let to = from;
        first.sequence === 1 && tokens[to]?.sequence === 1 && to < from + MAX_ANSWER_TOKENS;
        to++
      ) {
        const total = logits[window][from][0] + logits[window][to][1];
        if (total > best.total) best = { total, window, start: first.start, end: tokens[to].end };
      }
    });
  });
  const logSumExp = (side: number): number => {
    const values = windows[best.window].map((_, at) => logits[best.window][at][side]);
    const top = Math.max(...values);
    return top + Math.log(values.reduce((total, value) => total + Math.exp(value - top), 0));
  };
  const { start, end } = best;
  return {
    answer: [...context].slice(start, end).join(''),
    start,
    end,
    total: best.total,
    score: Math.exp(best.total - logSumExp(0) - logSumExp(1)),
  };
}

/** A question, and the text to answer it from. */
export type Question = { question: string; context: string };

/** The stretch of the context that answers a question; empty for no answer. */
export interface ExtractedAnswer {
  answer: string;
  score: number;
  start: number;
  end: number;
}

/** The best of a section of a context, and the sum of its logits. */
type Candidate = ExtractedAnswer & { total: number };

/** There is no answer only if no section has one. */
function bestOf(candidates: Candidate[]): ExtractedAnswer {
  const answering = candidates.filter(({ answer }) => answer !== '');
  const best = answering.reduce((a, b) => (b.total > a.total ? b : a), answering.at(0) ?? candidates[0]);
  return { answer: best.answer, score: best.score, start: best.start, end: best.end };
}

async function predict(
  runner: Runner,
  inputs: readonly Question[],
  options: TaskOptions = {},
): Promise<ExtractedAnswer[]> {
  const { config, tokenizer, maxLength, signal } = runner;
  const { allowNoAnswer = config.allows_no_answer === true } = options;
  const stride = numberIn(config, 'doc_stride') ?? 128;
  const readings = inputs.map((input) => ({
    question: textField(input, 'question').slice(0, MOST_QUESTION_CHARACTERS * maxLength),
    sections: sectionsOf(textField(input, 'context'), maxLength),
    whole: input.context,
    candidates: [] as Candidate[],
  }));
  // All contexts' first sections run together, then their second ones, and so on.
  let unfinished = readings;
  for (let round = 0; unfinished.length > 0; round++) {
    const contexts = unfinished.map(({ whole, sections }) =>
      whole.slice(sections[round].start, sections[round].end),
    );
    const places = range(unfinished.length);
    const encode = (at: number): Promise<Token[][]> =>
      encodeWindows(unfinished[at].question, contexts[at], tokenizer, maxLength, stride);
    const windows = await mapInTurns(places, encode, signal);
    const logits = await runner.logits(windows.flat(), (rows) => rows);
    const answer = (at: number): void => {
      const context = contexts[at];
      const own = logits.splice(0, windows[at].length);
      const found = bestAnswer(context, windows[at], own, allowNoAnswer);
      const toUtf16 = utf16OffsetsOf(context);
      const { start, end } = inWholeWords(context, { start: toUtf16(found.start), end: toUtf16(found.end) });
      const offset = start === end ? 0 : unfinished[at].sections[round].start;
      unfinished[at].candidates.push({
        ...found,
        answer: context.slice(start, end),
        start: offset + start,
        end: offset + end,
      });
    };
    await mapInTurns(places, answer, signal);
    unfinished = unfinished.filter(({ sections }) => round + 1 < sections.length);
    signal?.throwIfAborted();
  }
  return readings.map(({ candidates }) => bestOf(candidates));
}

/** Finds a question's answer in a context. */
export const SERVED_QUESTION_ANSWERING: ServedTask<Question, ExtractedAnswer> = {
  aliases: ['qa'],
  head: { classSuffix: 'ForQuestionAnswering', outputNames: ['start_logits', 'end_logits'] },
  predict,
  optionNames: ['allowNoAnswer'],
  readsWholeTexts: true,
};
