import type { TextTask } from '../runtime/tasks/registry.js';
import { FEATURE_EXTRACTION } from './feature-extraction/task.js';
import { MASKED_LANGUAGE_MODELING } from './masked-language-modeling/task.js';
import { QUESTION_ANSWERING } from './question-answering/task.js';
import { TEXT_CLASSIFICATION } from './text-classification/task.js';
import { TEXT_RANKING } from './text-ranking/task.js';
import { TOKEN_CLASSIFICATION } from './token-classification/task.js';

/** Every text task, with both its halves. */
export const TASKS = {
  'text-classification': TEXT_CLASSIFICATION,
  'token-classification': TOKEN_CLASSIFICATION,
  'question-answering': QUESTION_ANSWERING,
  'masked-language-modeling': MASKED_LANGUAGE_MODELING,
  'feature-extraction': FEATURE_EXTRACTION,
  'text-ranking': TEXT_RANKING,
} satisfies Record<TextTask, unknown>;
