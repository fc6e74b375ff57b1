import { type Config, labelsOf } from '../format/config.js';
import { InputError, memberOf } from '../support/errors.js';
import { keysOf } from '../support/objects.js';
import { suggest } from '../support/spelling.js';
import { SERVED_FEATURE_EXTRACTION } from './feature-extraction.js';
import { SERVED_MASKED_LANGUAGE_MODELING } from './masked-language-modeling.js';
import { SERVED_QUESTION_ANSWERING } from './question-answering.js';
import { SERVED_TEXT_CLASSIFICATION } from './text-classification.js';
import { SERVED_TEXT_RANKING } from './text-ranking.js';
import { SERVED_TOKEN_CLASSIFICATION } from './token-classification.js';

/** The serving half of every text task. */
export const SERVED_TASKS = {
  'text-classification': SERVED_TEXT_CLASSIFICATION,
  'token-classification': SERVED_TOKEN_CLASSIFICATION,
  'question-answering': SERVED_QUESTION_ANSWERING,
  'masked-language-modeling': SERVED_MASKED_LANGUAGE_MODELING,
  'feature-extraction': SERVED_FEATURE_EXTRACTION,
  'text-ranking': SERVED_TEXT_RANKING,
};

/** The key of config.json that names a task, where the class name does not tell it. */
export const TASK_KEY = 'sparsetorch_task';

/** A task's name. */
export type TextTask = keyof typeof SERVED_TASKS;

/** What a task's `predict` takes for one result. */
export type TaskInput<Name extends TextTask> = Parameters<(typeof SERVED_TASKS)[Name]['predict']>[1][number];

/** One result of a task. */
export type TaskOutput<Name extends TextTask> = Awaited<
  ReturnType<(typeof SERVED_TASKS)[Name]['predict']>
>[number];

/** What `findTask` knows, beside the tasks' own names. */
type TaskAlias =
  | 'sentiment-analysis'
  | 'sequence-classification'
  | 'glue'
  | 'ner'
  | 'qa'
  | 'mlm'
  | 'fill-mask'
  | 'embedding'
  | 'embeddings'
  | 'sentence-similarity'
  | 'ranking'
  | 'reranking'
  | 'rerank'
  | 'cross-encoder';

type Hyphenated<Name extends string> = Name extends `${infer Start}_${infer Rest}`
  ? `${Start}-${Hyphenated<Rest>}`
  : Name;

/** Any string that is not known until the program runs, and a literal only if it names a task. */
export type KnownTask<Given extends string> = string extends Given
  ? Given
  : Hyphenated<Lowercase<Given>> extends
        TextTask | TaskAlias | 'image-classification' | 'image-feature-extraction'
    ? Given
    : TextTask;

/** The tasks' names. */
export const TEXT_TASKS: TextTask[] = keysOf(SERVED_TASKS);

const plainName = (given: string): string => String(given).toLowerCase().replaceAll('_', '-');

/** The task of this name or alias, in any case and with `-` or `_`. */
export function findTask(given: string): TextTask | undefined {
  const name = plainName(given);
  return TEXT_TASKS.find((known) => known === name || SERVED_TASKS[known].aliases.includes(name));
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
      const { classSuffix, isNamedInConfig } = SERVED_TASKS[task].head;
      return !isNamedInConfig && typeof name === 'string' && name.endsWith(classSuffix);
    })
  );
}

/** What a config must say for `taskOf` to give this task. */
export function taskConfig(task: TextTask): Config {
  const { classSuffix, isNamedInConfig } = SERVED_TASKS[task].head;
  return { architectures: [classSuffix], ...(isNamedInConfig && { [TASK_KEY]: task }) };
}

/** True if one head's weights serve both tasks. */
export function areSameHead(a: TextTask | undefined, b: TextTask | undefined): boolean {
  const [first, second] = [a, b].map((task) => task && (SERVED_TASKS[task].head.sameAs ?? task));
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
