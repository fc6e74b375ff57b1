import { textIn } from '../../data/tables/table.js';
import {
  type FilledMask,
  SERVED_MASKED_LANGUAGE_MODELING,
} from '../../runtime/tasks/masked-language-modeling.js';
import { type Task, textColumn, tokenLoss } from '../task.js';
import { MASK_EVALUATION } from './evaluation.js';
import { define } from './training.js';

/** Fills in masked words. */
export const MASKED_LANGUAGE_MODELING: Task<string, FilledMask> = {
  ...SERVED_MASKED_LANGUAGE_MODELING,
  description: 'train an encoder to fill in masked words',
  defaultMaxLength: 128,
  head: { ...SERVED_MASKED_LANGUAGE_MODELING.head, predictsVocabulary: true, loss: tokenLoss },
  define,
  evaluationOf: () => MASK_EVALUATION,
  inputColumns: (table, options) => [textColumn(table, options)],
  inputInRow: (row, [column]) => textIn(row, column),
  summarize: ({ masks }) => masks.flat().map(({ token, score }) => [token, score]),
};
