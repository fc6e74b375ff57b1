import { InputError } from '../common/errors.js';
import { keysOf } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { Config } from '../nn/heritage.js';
import { MASKED_LANGUAGE_MODELING } from './masked-language-modeling.js';
import { QUESTION_ANSWERING } from './question-answering.js';
import { TEXT_CLASSIFICATION } from './text-classification.js';
import { TOKEN_CLASSIFICATION } from './token-classification.js';

/** Every text task. A new one is one file, and one line here. */
export const TASKS = {
  'text-classification': TEXT_CLASSIFICATION,
  'token-classification': TOKEN_CLASSIFICATION,
  'question-answering': QUESTION_ANSWERING,
  'masked-language-modeling': MASKED_LANGUAGE_MODELING,
};

/** A task's name. */
export type TextTask = keyof typeof TASKS;

/** What a task's `predict` takes for one result. */
export type TaskInput<Name extends TextTask> = Parameters<(typeof TASKS)[Name]['predict']>[1][number];

/** One result of a task. */
export type TaskOutput<Name extends TextTask> = Parameters<(typeof TASKS)[Name]['summarize']>[0];

/** The tasks' names. */
export const TEXT_TASKS: TextTask[] = keysOf(TASKS);

/** The task of this name or alias, in any case and with `-` or `_`. */
export function canonicalTask(given: string): TextTask {
  const name = String(given).toLowerCase().replaceAll('_', '-');
  const task = TEXT_TASKS.find((known) => known === name || TASKS[known].aliases.includes(name));
  if (!task) throw new InputError(`There is no task '${given}'.${suggest(name, TEXT_TASKS)}`);
  return task;
}

/** The task of the head that a config describes, if it has one. */
export function taskOf({ architectures }: Config): TextTask | undefined {
  const name = Array.isArray(architectures) ? architectures[0] : undefined;
  return TEXT_TASKS.find((task) => typeof name === 'string' && name.endsWith(TASKS[task].head.classSuffix));
}
