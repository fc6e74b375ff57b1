import { numberIn } from '../format/config.js';
import { InputError } from '../support/errors.js';
import type { TextTokenizer, Token } from '../tokenizer/token.js';
import { mapInBatches, type Runner, type ServedTask, textField, toUtf16 } from './task.js';

const MAX_ANSWER_TOKENS = 30;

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
): Answer & { score: number } {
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

async function predict(runner: Runner, inputs: readonly Question[]): Promise<ExtractedAnswer[]> {
  const { config, tokenizer, maxLength } = runner;
  const stride = numberIn(config, 'doc_stride') ?? 128;
  const windows = await mapInBatches(inputs, (input) =>
    encodeWindows(textField(input, 'question'), textField(input, 'context'), tokenizer, maxLength, stride),
  );
  const logits = await runner.logits(windows.flat(), (rows) => rows);
  return inputs.map(({ context }, index) => {
    const own = logits.splice(0, windows[index].length);
    const { answer, score, start, end } = bestAnswer(
      context,
      windows[index],
      own,
      config.allows_no_answer === true,
    );
    return { answer, score, start: toUtf16(context, start), end: toUtf16(context, end) };
  });
}

/** Finds a question's answer in a context. */
export const SERVED_QUESTION_ANSWERING: ServedTask<Question, ExtractedAnswer> = {
  aliases: ['qa'],
  head: { classSuffix: 'ForQuestionAnswering', outputNames: ['start_logits', 'end_logits'] },
  predict,
  readsWholeTexts: true,
};
