// Which columns hold what, in data for embedders and rerankers: texts, pairs with scores, or pairs that belong together.
import { createHash } from 'node:crypto';
import { InputError } from '../common/errors.js';
import { getOrAdd, toList } from '../common/objects.js';
import type { Row } from '../data/tables/reading.js';
import { isBlank, Table } from '../data/tables/table.js';
import { parseDecimal } from '../recipe/expression.js';
import { labelText } from './labels.js';
import { type ColumnOptions, INDEX_COLUMN, perTable, type Problem, type TaskOptions } from './task.js';

const FIRST_NAMES = ['query', 'question', 'anchor', 'sentence1', 'text1', 'question1', 'premise', 'text'];
const SECOND_NAMES = [
  'document',
  'passage',
  'positive',
  'answer',
  'context',
  'sentence2',
  'text2',
  'question2',
  'hypothesis',
  'text_pair',
];
const SCORE_NAMES = ['score', 'label', 'similarity', 'similarity_score', 'relevance'];

/** A table's columns, by what they are for. */
export interface PairColumns {
  /** One text; or two; or a query, a text that fits it, and one that does not. */
  texts: string[];
  score: string | undefined;
}

/** True for a column in which most cells that are filled are numbers. */
function holdsNumbers(table: Table, column: string): boolean {
  const filled = table.sample.filter((row) => !isBlank(row, column));
  return filled.filter((row) => scoreIn(row, column) !== undefined).length >= 0.9 * filled.length;
}

/** A cell's number, which may have a decimal comma. */
export function scoreIn(row: Row, column: string): number | undefined {
  const value = row.values[column];
  if (typeof value === 'boolean') return Number(value);
  return typeof value === 'string' || typeof value === 'number'
    ? parseDecimal(labelText(String(value).trim()))
    : undefined;
}

function textColumns(
  table: Table,
  { inputColumnNames, textColumnName, labelColumnName }: ColumnOptions & Partial<TaskOptions>,
): string[] {
  const named = inputColumnNames ?? (textColumnName === undefined ? undefined : [textColumnName]);
  if (named && named.length > 3) {
    throw new InputError('--input-column-names takes one, two or three columns.');
  }
  if (named) return named.map((name) => table.column([name], '--input-column-names'));
  const usual = [table.find(...FIRST_NAMES), table.find(...SECOND_NAMES)];
  if (usual.every((name) => name !== undefined)) return [...usual, ...toList(table.find('negative') ?? [])];
  const single = table.find('text', 'sentence');
  if (single !== undefined) return [single];
  const others = table.columns.filter(
    (name) =>
      name !== labelColumnName &&
      !INDEX_COLUMN.test(name) &&
      !/^labels?$/i.test(name) &&
      !holdsNumbers(table, name),
  );
  return [1, 2].includes(others.length) ? others : [table.column(['text'], '--input-column-names')];
}

/** By the flags, by the usual names, or else by what the cells hold. */
export function pairColumnsOf(table: Table, options: ColumnOptions & Partial<TaskOptions>): PairColumns {
  const texts = textColumns(table, options);
  if (texts.length !== 2) return { texts, score: undefined };
  if (options.labelColumnName) {
    return { texts, score: table.column([options.labelColumnName], '--label-column-name') };
  }
  const numeric = table.columns.filter((name) => !texts.includes(name) && holdsNumbers(table, name));
  return {
    texts,
    score: table.find(...SCORE_NAMES) ?? (table.findings.lacksHeader ? numeric.at(-1) : undefined),
  };
}

/** What the problems of both tasks share. The validation data may be of another form than the training data. */
export function pairProblem(
  reference: Table,
  options: TaskOptions,
): Pick<Problem, 'columns' | 'inputColumns' | 'labelFault' | 'needsTeacher'> & {
  columnsIn: (table: Table) => PairColumns;
} {
  const { texts, score } = pairColumnsOf(reference, options);
  const columnsIn = perTable((table) => {
    const hasSame = [...texts, ...toList(score ?? [])].every((name) => table.find(name) !== undefined);
    return pairColumnsOf(
      table,
      hasSame && table.findings.lacksHeader === reference.findings.lacksHeader ? options : {},
    );
  });
  const pairs = score === undefined ? 'that belong together' : `with a score in '${score}'`;
  const negative = texts.length === 3 ? `, and a text that does not in '${texts[2]}'` : '';
  return {
    columnsIn,
    columns:
      texts.length === 1
        ? `plain text in '${texts[0]}'`
        : `pairs in '${texts[0]}' and '${texts[1]}' ${pairs}${negative}`,
    needsTeacher: texts.length === 1,
    inputColumns: (table) => columnsIn(table).texts,
    labelFault(table, row) {
      const own = columnsIn(table);
      if (own.texts.some((name) => isBlank(row, name))) return 'a text is missing';
      return own.score !== undefined && scoreIn(row, own.score) === undefined
        ? 'the score is no number'
        : undefined;
    },
  };
}

/** Numbers each distinct text, so that one which repeats is not taken for a wrong answer to itself. */
export function textNumbering(): (text: string) => number {
  const numbers = new Map<string, number>();
  return (text) => getOrAdd(numbers, createHash('md5').update(text).digest('base64'), () => numbers.size);
}
