import { textIn } from '../../data/tables/table.js';
import {
  SERVED_TOKEN_CLASSIFICATION,
  type Tagging,
  type TextOrWords,
} from '../../runtime/tasks/token-classification.js';
import { type Task, textColumn, tokenLoss } from '../task.js';
import { TAGGING_EVALUATION } from './evaluation.js';
import { define, itemsIn, WORD_COLUMNS } from './training.js';

/** A tag for each word, and the entities that the tags spell. */
export const TOKEN_CLASSIFICATION: Task<TextOrWords, Tagging> = {
  ...SERVED_TOKEN_CLASSIFICATION,
  description: 'train an encoder to tag words, as for named entities',
  defaultMaxLength: 128,
  head: { ...SERVED_TOKEN_CLASSIFICATION.head, hasLabels: true, loss: tokenLoss },
  define,
  evaluationOf: () => TAGGING_EVALUATION,
  inputColumns: (table, options) => [textColumn(table, options, [...WORD_COLUMNS, 'text', 'sentence'])],
  inputInRow(row, [column]) {
    const holdsWords = Array.isArray(row.values[column]) || WORD_COLUMNS.includes(column.toLowerCase());
    return holdsWords ? { tokens: itemsIn(row, column).map(String) } : textIn(row, column);
  },
  summarize: ({ entities }) =>
    entities.length > 0
      ? entities.map(({ text, label, score }) => [`${label}: ${text}`, score])
      : [['(no entities)']],
};
