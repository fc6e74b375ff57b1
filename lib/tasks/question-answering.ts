import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { isPlainObject, toList } from '../common/objects.js';
import { parseLiteral } from '../data/tables/python-literal.js';
import { errorAt, type Row } from '../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../data/tables/table.js';
import { mapInBatches, padRows, type Token, type Tokenizer } from '../data/tokenizer.js';
import { numberIn } from '../nn/heritage.js';
import { crossEntropy } from '../nn/loss-functions.js';
import { rowsOf, type Tensor } from '../tensor/tensor.js';
import { FeatureStore } from './feature-store.js';
import { squadScores } from './metrics.js';
import {
  type ColumnOptions,
  type DefineProblem,
  type Metrics,
  perTable,
  type Runner,
  type Task,
  textField,
  toUtf16,
} from './task.js';

const MAX_ANSWER_TOKENS = 30;

interface Answer {
  answer: string;
  /** In the context, in code points. */
  start: number;
  end: number;
}

/** The question with each stretch of the context that fits beside it. Stretches share `stride` tokens. */
async function encodeWindows(
  question: string,
  context: string,
  tokenizer: Tokenizer,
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
function bestAnswer(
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

/** Takes `{ text: [...], answer_start: [...] }`, or SQuAD's list of such pairs, and checks each against the context. */
export function answersOf(row: Row, column: string, context: string): Answer[] {
  const given = row.values[column];
  const parsed = typeof given === 'string' ? (parseLiteral(given) ?? given) : given;
  const records = isBlank(row, column) ? [] : toList(parsed);
  const characters = [...context];
  return records.flatMap((record) => {
    if (!isPlainObject(record) || record.text === undefined) {
      throw errorAt(row, "'answers' must have 'text' and 'answer_start'.");
    }
    return toList(record.text as string | number).map((text, index) => {
      const answer = String(text);
      const start = Number(toList(record.answer_start)[index]);
      const end = start + [...answer].length;
      if (characters.slice(start, end).join('') === answer && start >= 0) return { answer, start, end };
      const at = context.indexOf(answer);
      const remedy =
        at < 0
          ? 'The context does not hold it.'
          : `It is at ${[...context.slice(0, at)].length}, counting code points.`;
      throw errorAt(row, `the answer '${answer}' is not at its answer_start, ${start}. ${remedy}`);
    });
  });
}

/** The first and last token of the answer; 0 and 0 if this window does not hold all of it. */
function positionsOf(tokens: Token[], answer: Answer | undefined): number[] {
  if (!answer) return [0, 0];
  const start = answer.start + answer.answer.search(/\S|$/);
  const end = answer.end - (answer.answer.length - answer.answer.trimEnd().length);
  const first = tokens.findLastIndex((token) => token.sequence === 1 && token.start <= start);
  const last = tokens.findIndex((token) => token.sequence === 1 && token.end >= end);
  return first < 0 || last < first ? [0, 0] : [first, last];
}

function inputColumns(table: Table, { inputColumnNames = [] }: ColumnOptions): string[] {
  return ['question', 'context'].map((usual, index) =>
    table.column([inputColumnNames[index] ?? usual], '--input_column_names'),
  );
}

/** What scoring needs of a row, beside its windows. */
interface Example {
  context: string;
  answers: string[];
  windowCount: number;
}

function scoreAnswers(
  examples: Example[],
  features: FeatureStore,
  predictions: Tensor,
  mayBeEmpty: boolean,
): Metrics {
  let next = 0;
  const predicted = examples.map(({ context, windowCount }) => {
    const windows = range(windowCount).map((offset) => features.at(next + offset).tokens);
    const logits = predictions.narrow(0, next, windowCount).unbind().map(rowsOf);
    next += windowCount;
    return bestAnswer(context, windows, logits, mayBeEmpty).answer;
  });
  return squadScores(
    predicted,
    examples.map(({ answers }) => answers),
  );
}

const define: DefineProblem = async (reference, options) => {
  const { maxSeqLength, docStride, labelColumnName = 'answers' } = options;
  const columnsIn = perTable((table) => [
    ...inputColumns(table, options),
    table.column([labelColumnName], '--label_column_name'),
  ]);
  const [questionColumn, contextColumn, answerColumn] = columnsIn(reference);
  let mayBeEmpty = false;
  await reference.forEach((row) => {
    mayBeEmpty ||=
      !isBlank(row, contextColumn) && answersOf(row, answerColumn, textIn(row, contextColumn)).length === 0;
  });
  return {
    config: { doc_stride: docStride, allows_no_answer: mayBeEmpty },
    columns: `questions in '${questionColumn}', contexts in '${contextColumn}', answers in '${answerColumn}'${mayBeEmpty ? ' (some have none)' : ''}`,
    inputColumns: (table) => [columnsIn(table)[1]],
    async encode(table, tokenizer, isScored) {
      const columns = columnsIn(table);
      const examples: Example[] = [];
      const features = await new FeatureStore({ keepsOffsets: isScored }).addRows(table, async (row) => {
        const context = textIn(row, columns[1]);
        const answers = answersOf(row, columns[2], context);
        const example = { context, answers: answers.map(({ answer }) => answer), windowCount: 0 };
        // Before the wait, so that examples keep the rows' order.
        if (isScored) examples.push(example);
        const windows = await encodeWindows(
          textIn(row, columns[0]),
          context,
          tokenizer,
          maxSeqLength,
          docStride,
        );
        example.windowCount = windows.length;
        return windows.map((tokens) => ({ tokens, label: positionsOf(tokens, answers[0]) }));
      });
      return {
        features,
        computeMetrics: ({ predictions }) => scoreAnswers(examples, features, predictions, mayBeEmpty),
      };
    },
    labelsOf: (features) =>
      padRows(
        features.map(({ label }) => label),
        0,
      ),
  };
};

type Input = { question: string; context: string };

/** The stretch of the context that answers a question; empty for no answer. */
export interface ExtractedAnswer {
  answer: string;
  score: number;
  start: number;
  end: number;
}

/** `labels` is `[N, 2]`: each answer's first and last token. */
function loss({ start_logits, end_logits }: Record<string, Tensor>, labels: Tensor): Tensor {
  const ofStarts = crossEntropy(start_logits, labels.select(1, 0));
  const ofEnds = crossEntropy(end_logits, labels.select(1, 1));
  return ofStarts.add(ofEnds).div(2);
}

async function predict(runner: Runner, inputs: readonly Input[]): Promise<ExtractedAnswer[]> {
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
export const QUESTION_ANSWERING: Task<Input, ExtractedAnswer> = {
  aliases: ['qa'],
  description: 'train an encoder to find answers in a context',
  defaultMaxLength: 384,
  head: { classSuffix: 'ForQuestionAnswering', outputNames: ['start_logits', 'end_logits'], loss },
  define,
  predict,
  inputColumns,
  inputInRow: (row, [question, context]) => ({
    question: textIn(row, question),
    context: textIn(row, context),
  }),
  inputForText(question, context) {
    if (context === undefined) throw new InputError('Questions need a --context to find answers in.');
    return { question, context };
  },
  summarize: ({ answer, score }) => [[answer || '(no answer)', score]],
};
