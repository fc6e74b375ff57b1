import { InputError } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { errorAt, type Row } from '../../data/tables/reading.js';
import { type Table, textIn } from '../../data/tables/table.js';
import { accuracy, f1, matthews, pearson, spearman } from '../../evaluation/metrics.js';
import { describeLists, labelConfig } from '../../nn/class-names.js';
import { binaryCrossEntropyWithLogits, crossEntropy, mseLoss } from '../../nn/loss-functions.js';
import { parseDecimal } from '../../recipe/expression.js';
import type { Config } from '../../runtime/format/config.js';
import { tensor } from '../../tensor/create.js';
import { isFloat } from '../../tensor/dtype.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import { FeatureStore } from '../feature-store.js';
import { LabelColumn } from '../label-column.js';
import { LabelSet } from '../label-set.js';
import { noLabelReason } from '../labels.js';
import {
  type ColumnOptions,
  type DefineProblem,
  INDEX_COLUMN,
  type Metrics,
  perTable,
  type TaskOptions,
} from '../task.js';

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

/** What spreadsheets call the labels, where no column is `label`. */
export const OTHER_LABEL_NAMES = ['category', 'class', 'intent', 'sentiment', 'topic'];

/** With no header, the labels are in the column with the shortest cells. */
function labelColumn(table: Table, options: Partial<TaskOptions>): string {
  const { labelColumnName, textColumnName, inputColumnNames = [textColumnName] } = options;
  const others = OTHER_LABEL_NAMES.filter(
    (name) => !inputColumnNames.some((input) => input?.toLowerCase() === name),
  );
  const lengthOf = (column: string): number =>
    sum(table.sample.map((row) => String(row.values[column]).length));
  const guessed =
    table.findings.lacksHeader && table.columns.length > 1
      ? table.columns.toSorted((a, b) => lengthOf(a) - lengthOf(b))
      : [];
  return table.column(
    labelColumnName ? [labelColumnName] : ['label', 'labels', ...others, ...guessed],
    '--label-column-name',
  );
}

/** The columns that hold a table's inputs. */
export function inputColumns(
  table: Table,
  options: ColumnOptions,
  label: string | undefined = table.find('label', 'labels'),
): string[] {
  const named = options.inputColumnNames ?? (options.textColumnName ? [options.textColumnName] : undefined);
  const { lacksHeader } = table.findings;
  const holdsNumbers = (column: string): boolean =>
    table.sample.every((row) => parseDecimal(String(row.values[column])) !== undefined);
  const others = table.columns.filter(
    (name) => name !== label && !INDEX_COLUMN.test(name) && !(lacksHeader && holdsNumbers(name)),
  );
  const areInputs = others.length === 1 || (lacksHeader && others.length === 2 && table.columns.length > 2);
  const wanted =
    named ??
    USUAL_INPUTS.find((names) => names.every((name) => table.find(name) !== undefined)) ??
    (areInputs ? others : ['text']);
  if (wanted.length > 2) throw new InputError('--input-column-names takes one column, or two for pairs.');
  return wanted.map((name) => table.column([name], '--input-column-names'));
}

/** What differs between the problem types. */
interface Kind {
  description: string;
  /** What the model should give for a row's labels. */
  targetOf(row: Row, labels: string[]): number[];
  metrics(predictions: Tensor, targets: number[]): Metrics;
}

const REGRESSION: Kind = {
  description: 'a score',
  targetOf(row, [label]) {
    const score = parseDecimal(label);
    if (score === undefined) throw errorAt(row, `the label '${label}' is no number, as the others are.`);
    return [score];
  },
  metrics: (predictions, targets) => ({
    pearson: pearson(numbersOf(predictions), targets),
    spearman: spearman(numbersOf(predictions), targets),
  }),
};

function multiLabel(classes: LabelSet): Kind {
  return {
    description: 'any number of classes',
    targetOf(row, labels) {
      const indices = labels.map((label) => classes.indexOf(row, label));
      return classes.names.map((_, index) => Number(indices.includes(index)));
    },
    metrics: (predictions, targets) => ({
      f1: f1(numbersOf(predictions.gt(0)), targets),
      accuracy: accuracy(numbersOf(predictions.gt(0)), targets),
    }),
  };
}

function singleLabel(classes: LabelSet): Kind {
  return {
    description: 'one class',
    targetOf: (row, [label]) => [classes.indexOf(row, label)],
    metrics(predictions, targets) {
      const chosen = numbersOf(predictions.argmax(1));
      const ofTwo: Metrics =
        classes.names.length === 2
          ? { f1: f1(chosen, targets), matthews_correlation: matthews(chosen, targets) }
          : {};
      return { accuracy: accuracy(chosen, targets), ...ofTwo };
    },
  };
}

function checkScorers({ modelLabels, teacherLabels, trains }: TaskOptions): void {
  const names = trains ? teacherLabels : modelLabels;
  if (names === undefined || names.length === 1) return;
  const owner = trains ? 'the teacher' : 'the model';
  throw new InputError(
    `The data has scores, but ${owner} has classes.${describeLists({ [owner]: names })}\nCheck the label column, or --problem-type.`,
  );
}

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = async (reference, options) => {
  const referenceLabel = labelColumn(reference, options);
  const referenceInputs = inputColumns(reference, options, referenceLabel);
  const labelIn = perTable((table) => labelColumn(table, options));
  const inputsIn = perTable((table) => referenceInputs.map((name) => table.column([name])));
  const column = await LabelColumn.survey(reference, referenceLabel, options);
  const labelsIn = (table: Table, row: Row): string[] => column.labelsOf(row, labelIn(table));

  const classes =
    column.type === 'regression'
      ? undefined
      : new LabelSet(column.counts, reference.findings.classNames[referenceLabel], options);
  if (!classes) checkScorers(options);
  const isSingle = column.type === 'single_label_classification';
  const kind = classes ? (isSingle ? singleLabel : multiLabel)(classes) : REGRESSION;
  return {
    config: { ...labelConfig(classes?.names ?? ['score']), problem_type: column.type },
    columns: `text in '${referenceInputs.join("' and '")}', ${kind.description} in '${referenceLabel}'`,
    classes,
    inputColumns: inputsIn,
    labelFault(table, row) {
      const missing = labelsIn(table, row).find(column.isMissing);
      return missing === undefined ? undefined : noLabelReason(missing);
    },
    classesOf: classes && ((table, row) => labelsIn(table, row).map((label) => classes.indexOf(row, label))),
    stratumOf(table, row) {
      const [label] = labelsIn(table, row);
      return classes && label !== undefined ? classes.indexOf(row, label) : -1;
    },
    async encode(table, tokenizer) {
      const classCounts = classes?.names.map(() => 0) ?? [];
      const features = await new FeatureStore().addRows(table, async (row) => {
        const [text, pair] = inputsIn(table).map((name) => textIn(row, name).trim());
        const labels = labelsIn(table, row);
        if (classes) for (const label of labels) classCounts[classes.indexOf(row, label)]++;
        const label = kind.targetOf(row, labels);
        return [{ label, tokens: await tokenizer.encode(text, { pair, maxLength: options.maxSeqLength }) }];
      });
      return {
        features,
        classCounts,
        computeMetrics: ({ predictions }) => kind.metrics(predictions, features.allLabels().flat()),
      };
    },
    labelsOf(features) {
      const rows = features.map(({ label }) => label);
      return isSingle ? tensor(rows.flat(), { dtype: 'int64' }) : tensor(rows);
    },
  };
};

/** The head's loss against labels. */
export function loss({ logits }: Record<string, Tensor>, labels: Tensor, config: Config): Tensor {
  if (logits.size(1) === 1 || config.problem_type === 'regression') {
    return mseLoss(logits, labels.reshape(logits.shape).to(logits.dtype));
  }
  const isMultiLabel = isFloat(labels.dtype) || labels.ndim === 2;
  return isMultiLabel
    ? binaryCrossEntropyWithLogits(logits, labels.to(logits.dtype))
    : crossEntropy(logits, labels);
}
