import { range } from '../../common/numbers.js';
import { isPlainObject, toList } from '../../common/objects.js';
import { parseLiteral } from '../../data/tables/python-literal.js';
import { errorAt, type Row } from '../../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../../data/tables/table.js';
import { padRows } from '../../data/tokenizer.js';
import { squadScores } from '../../evaluation/metrics.js';
import { crossEntropy } from '../../nn/loss-functions.js';
import { type Answer, bestAnswer, encodeWindows } from '../../runtime/tasks/question-answering.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import { rowsOf, type Tensor } from '../../tensor/tensor.js';
import { FeatureStore } from '../feature-store.js';
import { type ColumnOptions, type DefineProblem, type Metrics, perTable } from '../task.js';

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

/** The columns that hold a table's inputs. */
export function inputColumns(table: Table, { inputColumnNames = [] }: ColumnOptions): string[] {
  return ['question', 'context'].map((usual, index) =>
    table.column([inputColumnNames[index] ?? usual], '--input-column-names'),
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

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = async (reference, options) => {
  const { maxSeqLength, docStride, labelColumnName = 'answers' } = options;
  const columnsIn = perTable((table) => [
    ...inputColumns(table, options),
    table.column([labelColumnName], '--label-column-name'),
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

/** `labels` is `[N, 2]`: each answer's first and last token. */
export function loss({ start_logits, end_logits }: Record<string, Tensor>, labels: Tensor): Tensor {
  const ofStarts = crossEntropy(start_logits, labels.select(1, 0));
  const ofEnds = crossEntropy(end_logits, labels.select(1, 1));
  return ofStarts.add(ofEnds).div(2);
}
