import { InputError } from '../../common/errors.js';
import { textIn } from '../../data/tables/table.js';
import {
  type ExtractedAnswer,
  type Question,
  SERVED_QUESTION_ANSWERING,
} from '../../runtime/tasks/question-answering.js';
import type { Task } from '../task.js';
import { ANSWER_EVALUATION } from './evaluation.js';
import { define, inputColumns, loss } from './training.js';

/** Finds a question's answer in a context. */
export const QUESTION_ANSWERING: Task<Question, ExtractedAnswer> = {
  ...SERVED_QUESTION_ANSWERING,
  description: 'train an encoder to find answers in a context',
  defaultMaxLength: 384,
  head: { ...SERVED_QUESTION_ANSWERING.head, loss },
  define,
  evaluationOf: () => ANSWER_EVALUATION,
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
