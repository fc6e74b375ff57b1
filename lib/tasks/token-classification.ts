import { warn } from '../common/errors.js';
import type { Row, Table } from '../data/table.js';
import { mapInBatches, padRows, type Token, type Tokenizer } from '../data/tokenizer.js';
import { labelConfig } from '../models/encoders/config.js';
import { IGNORED_LABEL } from '../training/evaluate.js';
import { accuracy, entityScores } from './metrics.js';
import { type DefineProblem, LabelSet, labelText, type TaskOptions } from './task.js';

export interface Word {
  /** In code points, in the text or in the words joined by spaces. */
  start: number;
  end: number;
  /** The position of its first token, which carries its tag; -1 if it has none. */
  token: number;
}

/** Finds each word's first token. */
export function alignWords(spans: { start: number; end: number }[], tokens: Token[]): Word[] {
  let next = 0;
  return spans.map(({ start, end }) => {
    while (next < tokens.length && (tokens[next].sequence === null || tokens[next].end <= start)) next++;
    return { start, end, token: next < tokens.length && tokens[next].start < end ? next : -1 };
  });
}

export async function encodeWords(
  words: readonly string[],
  tokenizer: Tokenizer,
  maxLength?: number,
): Promise<{ tokens: Token[]; words: Word[] }> {
  const lead = tokenizer.marksSpaces ? ' ' : '';
  const encoded = await tokenizer.encode(lead + words.join(' '), { maxLength });
  const tokens = encoded.map((token) => ({
    ...token,
    start: Math.max(0, token.start - lead.length),
    end: token.end - lead.length,
  }));
  let end = -1;
  const spans = words.map((word) => ({ start: end + 1, end: (end += 1 + [...word].length) }));
  return { tokens, words: alignWords(spans, tokens) };
}

function columnsOf(
  table: Table,
  { textColumnName, labelColumnName }: TaskOptions,
): [words: string, tags: string] {
  return [
    table.column(textColumnName ? [textColumnName] : ['tokens', 'words'], '--text_column_name'),
    table.column(labelColumnName ? [labelColumnName] : ['ner_tags', 'tags', 'labels'], '--label_column_name'),
  ];
}

function listOf(table: Table, row: Row, column: string): unknown[] {
  return table.list(row, column) ?? table.text(row, column).split(/\s+/).filter(Boolean);
}

export const defineTokenClassification: DefineProblem = (reference, options) => {
  const [, tagColumn] = columnsOf(reference, options);
  const seen = new Set(
    reference.rows.flatMap((row) =>
      listOf(reference, row, tagColumn).map((tag) => labelText(reference, row, tag)),
    ),
  );
  const classes = new LabelSet(seen, options.labelList ?? reference.classNames[tagColumn], options);
  if (classes.names[0] === '0')
    warn(
      'the tags are bare numbers, so 0 counts as no entity and a run of any other as one. Name them with --label_list.',
    );
  const tagOf = (index: number): string => (classes.names[index] === '0' ? 'O' : classes.names[index]);

  return {
    config: labelConfig(classes.names),
    async encode(table, tokenizer) {
      const columns = columnsOf(table, options);
      const features = await mapInBatches(table.rows, async (row) => {
        const [given, tags] = columns.map((column) => listOf(table, row, column));
        if (given.length !== tags.length)
          throw table.error(row, `there are ${given.length} words, but ${tags.length} tags.`);
        const indices = tags.map((tag) => classes.indexOf(table, row, tag));
        const { tokens, words } = await encodeWords(given.map(String), tokenizer, options.maxSeqLength);
        const label = tokens.map(() => IGNORED_LABEL);
        words.forEach(({ token }, index) => token >= 0 && (label[token] = indices[index]));
        return { tokens, label };
      });
      return {
        features,
        computeMetrics({ predictions }) {
          const chosen = predictions.argmax(2).tolist() as number[][];
          const tagsIn = (rows: number[][]): string[][] =>
            features.map(({ label }, row) =>
              label.flatMap((own, at) => (own === IGNORED_LABEL ? [] : tagOf(rows[row][at]))),
            );
          const [predicted, expected] = [tagsIn(chosen), tagsIn(features.map(({ label }) => label))];
          return {
            ...entityScores(predicted, expected),
            accuracy: accuracy(predicted.flat(), expected.flat()),
          };
        },
      };
    },
    labelsOf: (features) =>
      padRows(
        features.map(({ label }) => label),
        IGNORED_LABEL,
      ),
  };
};
