import { textIn } from '../../data/tables/table.js';
import {
  type Classification,
  SERVED_TEXT_CLASSIFICATION,
  type TextOrPair,
} from '../../runtime/tasks/text-classification.js';
import type { Task } from '../task.js';
import { classificationEvaluation } from './evaluation.js';
import { define, inputColumns, loss } from './training.js';

/** One label, several labels or a score, for a text or a pair of texts. */
export const TEXT_CLASSIFICATION: Task<TextOrPair, Classification> = {
  ...SERVED_TEXT_CLASSIFICATION,
  description: 'train an encoder to label or score texts or pairs',
  defaultMaxLength: 128,
  head: { ...SERVED_TEXT_CLASSIFICATION.head, hasLabels: true, isPerText: true, loss },
  define,
  evaluationOf: classificationEvaluation,
  inputColumns,
  inputInRow: (row, [text, pair]) => ({ text: textIn(row, text), textPair: pair && textIn(row, pair) }),
  summarize: ({ label, score, unsure }) => [[unsure ? `${label} (unsure)` : label, score]],
};
