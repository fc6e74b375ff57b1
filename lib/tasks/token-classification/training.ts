import { warn } from '../../common/errors.js';
import { errorAt, type Row } from '../../data/tables/reading.js';
import { isBlank, listIn, type Table, textIn } from '../../data/tables/table.js';
import { padRows } from '../../data/tokenizer.js';
import { accuracy, entityScores } from '../../evaluation/metrics.js';
import { labelConfig } from '../../nn/class-names.js';
import { plainTag } from '../../runtime/tasks/entities.js';
import { encodeWords } from '../../runtime/tasks/words.js';
import { rowsOf, type Tensor } from '../../tensor/tensor.js';
import { FeatureStore } from '../feature-store.js';
import { LabelSet } from '../label-set.js';
import {
  cellText,
  countLabel,
  type LabelCounts,
  labelText,
  missingLabelTest,
  noLabelReason,
} from '../labels.js';
import {
  type DefineProblem,
  IGNORED_LABEL,
  type Metrics,
  perTable,
  type TaskOptions,
  textColumn,
} from '../task.js';

/** The names that a column of words goes by. */
export const WORD_COLUMNS = ['tokens', 'words', 'token', 'word'];
/** The names that a column of tags goes by. */
export const TAG_COLUMNS: string[] = ['ner_tags', 'tags', 'labels', 'ner_tag', 'ner', 'tag', 'label'];

function columnsOf(table: Table, options: TaskOptions): [words: string, tags: string] {
  const { labelColumnName } = options;
  return [
    textColumn(table, options, [...WORD_COLUMNS, 'text']),
    table.column(labelColumnName ? [labelColumnName] : TAG_COLUMNS, '--label-column-name'),
  ];
}

/** A cell's list, or its words. */
export function itemsIn(row: Row, column: string): unknown[] {
  return (
    listIn(row, column) ?? (isBlank(row, column) ? [] : textIn(row, column).split(/\s+/).filter(Boolean))
  );
}

function tagsIn(row: Row, column: string): string[] {
  return itemsIn(row, column).map((tag) => labelText(cellText(row, tag)));
}

function scoreTags(predictions: Tensor, labels: number[][], names: string[]): Metrics {
  const tagsOf = (rows: number[][]): string[][] =>
    labels.map((label, row) =>
      label.flatMap((own, at) => (own === IGNORED_LABEL ? [] : plainTag(names[rows[row][at]]))),
    );
  const predicted = tagsOf(rowsOf(predictions.argmax(2)));
  const expected = tagsOf(labels);
  return { ...entityScores(predicted, expected), accuracy: accuracy(predicted.flat(), expected.flat()) };
}

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = async (reference, options) => {
  const columnsIn = perTable((table) => columnsOf(table, options));
  const [wordColumn, tagColumn] = columnsIn(reference);
  const fileNames = reference.findings.classNames[tagColumn];
  const counts: LabelCounts = new Map();
  await reference.forEach((row) => {
    for (const tag of tagsIn(row, tagColumn)) if (tag !== String(IGNORED_LABEL)) countLabel(counts, tag, row);
  });
  const isMissing = missingLabelTest(counts, fileNames, options);
  for (const tag of counts.keys()) if (isMissing(tag)) counts.delete(tag);
  const classes = new LabelSet(counts, fileNames, options);
  if (classes.names[0] === '0') {
    warn(
      'the tags are bare numbers, so 0 counts as no entity and a run of any other as one. Name them with --label-list.',
    );
  }

  return {
    config: labelConfig(classes.names),
    columns: `words in '${wordColumn}', tags in '${tagColumn}'`,
    classes,
    addsLeadingSpace: true,
    inputColumns: (table) => [columnsIn(table)[0]],
    labelFault(table, row) {
      const missing = tagsIn(row, columnsIn(table)[1]).find(isMissing);
      return missing === undefined ? undefined : noLabelReason(missing);
    },
    /** Each sentence goes by its rarest tag. */
    stratumOf(table, row) {
      const countOf = (tag: string): number => counts.get(tag)?.count ?? Infinity;
      const [rarest] = tagsIn(row, columnsIn(table)[1]).sort((a, b) => countOf(a) - countOf(b));
      return counts.has(rarest) ? classes.indexOf(row, rarest) : -1;
    },
    async encode(table, tokenizer) {
      const columns = columnsIn(table);
      const classCounts = classes.names.map(() => 0);
      const features = await new FeatureStore().addRows(table, async (row) => {
        const given = itemsIn(row, columns[0]).map(String);
        const tags = tagsIn(row, columns[1]);
        if (given.length !== tags.length) {
          throw errorAt(row, `there are ${given.length} words, but ${tags.length} tags.`);
        }
        const indices = tags.map((tag) =>
          tag === String(IGNORED_LABEL) ? IGNORED_LABEL : classes.indexOf(row, tag),
        );
        for (const index of indices) if (index !== IGNORED_LABEL) classCounts[index]++;
        const { tokens, words } = await encodeWords(given, tokenizer, options.maxSeqLength);
        const label = tokens.map(() => IGNORED_LABEL);
        for (const [index, { token }] of words.entries()) if (token >= 0) label[token] = indices[index];
        return [{ tokens, label }];
      });
      return {
        features,
        classCounts,
        computeMetrics: ({ predictions }) => scoreTags(predictions, features.allLabels(), classes.names),
      };
    },
    labelsOf: (features) =>
      padRows(
        features.map(({ label }) => label),
        IGNORED_LABEL,
      ),
  };
};
