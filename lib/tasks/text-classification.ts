import { InputError } from '../common/errors.js';
import type { Row, Table } from '../data/table.js';
import { mapInBatches } from '../data/tokenizer.js';
import type { Config } from '../nn/heritage.js';
import { binaryCrossEntropyWithLogits, crossEntropy, mseLoss } from '../nn/loss-functions.js';
import { parseDecimal } from '../recipe/expression.js';
import { tensor } from '../tensor/create.js';
import { isFloat } from '../tensor/dtype.js';
import { numbersOf, type Tensor } from '../tensor/tensor.js';
import { labelConfig, LabelSet, labelsOf, labelText } from './labels.js';
import { accuracy, f1, matthews, pearson, spearman } from './metrics.js';
import {
  type DefineProblem,
  type Metrics,
  type Predictions,
  type Runner,
  type Scored,
  type Task,
  type TaskOptions,
  textField,
} from './task.js';

/** GLUE's, and the plainest. */
const USUAL_INPUTS = [
  ['sentence1', 'sentence2'],
  ['premise', 'hypothesis'],
  ['question1', 'question2'],
  ['question', 'sentence'],
  ['text', 'text_pair'],
  ['text'],
  ['sentence'],
];
const INDEX_COLUMN = /^(|id|idx|index|unnamed: ?\d+|__index_level_\d__)$/i;

function labelColumn(table: Table, { labelColumnName }: TaskOptions): string {
  return table.column(labelColumnName ? [labelColumnName] : ['label', 'labels'], '--label_column_name');
}

function inputColumns(table: Table, options: TaskOptions): string[] {
  const named = options.inputColumnNames ?? (options.textColumnName ? [options.textColumnName] : undefined);
  const others = table.columns.filter(
    (name) => name !== labelColumn(table, options) && !INDEX_COLUMN.test(name),
  );
  const wanted =
    named ??
    USUAL_INPUTS.find((names) => names.every((name) => table.find(name) !== undefined)) ??
    (others.length === 1 ? others : ['text']);
  if (wanted.length > 2) throw new InputError('--input_column_names takes one column, or two for pairs.');
  return wanted.map((name) => table.column([name], '--input_column_names'));
}

interface Kind {
  type: string;
  names: string[];
  labelOf(table: Table, row: Row, column: string): number[];
  metrics(predictions: Tensor, labels: number[]): Metrics;
}

const REGRESSION: Kind = {
  type: 'regression',
  names: ['score'],
  labelOf(table, row, column) {
    const score = parseDecimal(labelText(table, row, row.values[column]));
    if (score === undefined) {
      throw table.error(row, `the label '${table.text(row, column)}' is no number, as the others are.`);
    }
    return [score];
  },
  metrics: (predictions, labels) => ({
    pearson: pearson(numbersOf(predictions), labels),
    spearman: spearman(numbersOf(predictions), labels),
  }),
};

function multiLabel(classes: LabelSet): Kind {
  return {
    type: 'multi_label_classification',
    names: classes.names,
    labelOf(table, row, column) {
      const present = (table.list(row, column) ?? [row.values[column]]).map((label) =>
        classes.indexOf(table, row, label),
      );
      return classes.names.map((_, index) => Number(present.includes(index)));
    },
    metrics: (predictions, labels) => ({
      f1: f1(numbersOf(predictions.gt(0)), labels),
      accuracy: accuracy(numbersOf(predictions.gt(0)), labels),
    }),
  };
}

function singleLabel(classes: LabelSet): Kind {
  return {
    type: 'single_label_classification',
    names: classes.names,
    labelOf: (table, row, column) => [classes.indexOf(table, row, row.values[column])],
    metrics(predictions, labels) {
      const chosen = numbersOf(predictions.argmax(1));
      const ofTwo: Metrics =
        classes.names.length === 2
          ? { f1: f1(chosen, labels), matthews_correlation: matthews(chosen, labels) }
          : {};
      return { accuracy: accuracy(chosen, labels), ...ofTwo };
    },
  };
}

/** Lists of labels mean several at once, and fractions mean regression. */
function kindOf(table: Table, options: TaskOptions): Kind {
  const column = labelColumn(table, options);
  const isMultiLabel = table.rows.some((row) => table.list(row, column));
  const seen = new Set(
    table.rows.flatMap((row) =>
      (table.list(row, column) ?? [row.values[column]]).map((label) => labelText(table, row, label)),
    ),
  );
  const hasFractions = [...seen].some((label) => !Number.isInteger(parseDecimal(label) ?? 0));
  if (options.trains ? hasFractions && !isMultiLabel : options.knownLabels[0].length === 1) return REGRESSION;
  return (isMultiLabel ? multiLabel : singleLabel)(
    new LabelSet(seen, options.labelList ?? table.classNames[column], options),
  );
}

const define: DefineProblem = (reference, options) => {
  const kind = kindOf(reference, options);
  const referenceColumns = inputColumns(reference, options);
  return {
    config: { ...labelConfig(kind.names), problem_type: kind.type },
    async encode(table, tokenizer) {
      const columns = referenceColumns.map((name) => table.column([name]));
      const label = labelColumn(table, options);
      const features = await mapInBatches(table.rows, async (row) => {
        const [text, pair] = columns.map((column) => table.text(row, column).trim());
        return {
          label: kind.labelOf(table, row, label),
          tokens: await tokenizer.encode(text, { pair, maxLength: options.maxSeqLength }),
        };
      });
      return {
        features,
        computeMetrics: ({ predictions }: Predictions) =>
          kind.metrics(
            predictions,
            features.flatMap((feature) => feature.label),
          ),
      };
    },
    labelsOf(features) {
      const rows = features.map(({ label }) => label);
      return kind.type === 'single_label_classification'
        ? tensor(rows.flat(), { dtype: 'int64' })
        : tensor(rows);
    },
  };
};

type Input = string | { text: string; textPair?: string };

/** The best label, and every label's score. For regression, `score` is the value. */
export interface Classification extends Scored {
  scores: Record<string, number>;
}

function loss({ logits }: Record<string, Tensor>, labels: Tensor, config: Config): Tensor {
  if (logits.size(1) === 1 || config.problem_type === 'regression') {
    return mseLoss(logits, labels.reshape(logits.shape).to(logits.dtype));
  }
  const isMultiLabel = isFloat(labels.dtype) || labels.ndim === 2;
  return isMultiLabel
    ? binaryCrossEntropyWithLogits(logits, labels.to(logits.dtype))
    : crossEntropy(logits, labels);
}

function scoresOf(logits: Tensor, config: Config): number[] {
  if (logits.numel() === 1) return numbersOf(logits);
  return numbersOf(
    config.problem_type === 'multi_label_classification' ? logits.sigmoid() : logits.softmax(0),
  );
}

async function predict(runner: Runner, inputs: readonly Input[]): Promise<Classification[]> {
  const { config, tokenizer, maxLength } = runner;
  const labels = labelsOf(config);
  const sequences = await mapInBatches(inputs, (input) =>
    typeof input === 'string'
      ? tokenizer.encode(input, { maxLength })
      : tokenizer.encode(textField(input, 'text'), { pair: input.textPair, maxLength }),
  );
  return runner.logits(sequences, (logits) => {
    const scores = scoresOf(logits, config);
    const best = scores.indexOf(Math.max(...scores));
    const byLabel = Object.fromEntries(labels.map((label, index) => [label, scores[index]]));
    return { label: labels[best], score: scores[best], scores: byLabel };
  });
}

/** One label, several labels or a score, for a text or a pair of texts. */
export const TEXT_CLASSIFICATION: Task<Input, Classification> = {
  aliases: ['sentiment-analysis', 'sequence-classification', 'glue'],
  description: 'train an encoder to label or score texts or pairs',
  defaultMaxLength: 128,
  head: {
    classSuffix: 'ForSequenceClassification',
    outputNames: ['logits'],
    hasLabels: true,
    readsFirstToken: true,
    loss,
  },
  define,
  predict,
  inputInRow(table, row) {
    const pair = table.find('text_pair', 'sentence2');
    const text = table.text(row, table.column(['text', pair ? 'sentence1' : 'sentence']));
    return pair ? { text, textPair: table.text(row, pair) } : text;
  },
  summarize: ({ label, score }) => [[label, score]],
};
