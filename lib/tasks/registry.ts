import { InputError, memberOf } from '../common/errors.js';
import { keysOf } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { labelsOf } from '../nn/class-names.js';
import type { Config } from '../nn/heritage.js';
import { FEATURE_EXTRACTION } from './feature-extraction.js';
import { MASKED_LANGUAGE_MODELING } from './masked-language-modeling.js';
import { QUESTION_ANSWERING } from './question-answering.js';
import { TEXT_CLASSIFICATION } from './text-classification.js';
import { TEXT_RANKING } from './text-ranking.js';
import { TOKEN_CLASSIFICATION } from './token-classification.js';

/** Every text task. A new one is one file, and one line here. */
export const TASKS = {
  'text-classification': TEXT_CLASSIFICATION,
  'token-classification': TOKEN_CLASSIFICATION,
  'question-answering': QUESTION_ANSWERING,
  'masked-language-modeling': MASKED_LANGUAGE_MODELING,
  'feature-extraction': FEATURE_EXTRACTION,
  'text-ranking': TEXT_RANKING,
};

/** The key of config.json that names a task, where the class name does not tell it. */
export const TASK_KEY = 'sparsetorch_task';

/** A task's name. */
export type TextTask = keyof typeof TASKS;

/** What a task's `predict` takes for one result. */
export type TaskInput<Name extends TextTask> = Parameters<(typeof TASKS)[Name]['predict']>[1][number];

/** One result of a task. */
export type TaskOutput<Name extends TextTask> = Parameters<(typeof TASKS)[Name]['summarize']>[0];

/** The tasks' names. */
export const TEXT_TASKS: TextTask[] = keysOf(TASKS);

const plainName = (given: string): string => String(given).toLowerCase().replaceAll('_', '-');

/** The task of this name or alias, in any case and with `-` or `_`. */
export function findTask(given: string): TextTask | undefined {
  const name = plainName(given);
  return TEXT_TASKS.find((known) => known === name || TASKS[known].aliases.includes(name));
}

/** The same, or a refusal. */
export function canonicalTask(given: string): TextTask {
  const task = findTask(given);
  if (!task) throw new InputError(`There is no task '${given}'.${suggest(plainName(given), TEXT_TASKS)}`);
  return task;
}

/** The task of the head that a config describes, if it has one. */
export function taskOf({ architectures, [TASK_KEY]: named }: Config): TextTask | undefined {
  const name = Array.isArray(architectures) ? architectures[0] : undefined;
  return (
    TEXT_TASKS.find((task) => task === named) ??
    TEXT_TASKS.find((task) => {
      const { classSuffix, isNamedInConfig } = TASKS[task].head;
      return !isNamedInConfig && typeof name === 'string' && name.endsWith(classSuffix);
    })
  );
}

/** What a config must say for `taskOf` to give this task. */
export function taskConfig(task: TextTask): Config {
  const { classSuffix, isNamedInConfig } = TASKS[task].head;
  return { architectures: [classSuffix], ...(isNamedInConfig && { [TASK_KEY]: task }) };
}

/** True if one head's weights serve both tasks. */
export function areSameHead(a: TextTask | undefined, b: TextTask | undefined): boolean {
  const [first, second] = [a, b].map((task) => task && (TASKS[task].head.sameAs ?? task));
  return first === second;
}

/** As `taskOf`, but a scorer of pairs that sentence-transformers saved is a reranker. */
export function servedTaskOf(config: Config, moduleSettings: Config = {}): TextTask | undefined {
  const task = taskOf(config);
  const isCrossEncoder =
    'sbert_ce_default_activation_function' in config ||
    'sentence_transformers' in config ||
    moduleSettings.model_type === 'CrossEncoder';
  return task === 'text-classification' && isCrossEncoder && labelsOf(config).length === 1
    ? 'text-ranking'
    : task;
}

/** A scorer of pairs both ranks and classifies. Where no task was asked for, the input says which. */
export function taskForInput(own: TextTask, input: unknown): TextTask {
  if (!areSameHead(own, 'text-ranking')) return own;
  const ranks =
    ['query', 'documents'].some((key) => memberOf(input, key) !== undefined) &&
    memberOf(input, 'text') === undefined;
  return ranks ? 'text-ranking' : 'text-classification';
}
