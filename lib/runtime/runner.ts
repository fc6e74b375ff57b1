import type { Executor } from './engine/executor.js';
import { type Config, numberIn } from './format/config.js';
import type { TextSignature } from './format/signature.js';
import { InputError } from './support/errors.js';
import { areSameHead, type TextTask } from './tasks/registry.js';
import { type Runner, splitRowsOf } from './tasks/task.js';
import type { TextTokenizer } from './tokenizer/token.js';

/** A model's task, and whether its user asked for that one. */
export interface ChosenTask {
  readonly task: TextTask;
  readonly isTaskNamed: boolean;
}

/** The kinds of tokenizer that a runner may hold. The main package adds its public one. */
export interface RunnerTokenizers {
  runtime: TextTokenizer;
}

/** A model that is ready to answer for its task, whatever runs it. */
export interface TaskRunner extends Runner, ChosenTask {
  readonly tokenizer: RunnerTokenizers[keyof RunnerTokenizers];
  close(): Promise<void>;
}

/** The wanted task, which the model's own head must serve; or else its own. */
export function chooseTask(
  own: TextTask | undefined,
  source: string,
  wanted: TextTask | undefined,
): ChosenTask {
  if (own && areSameHead(own, wanted ?? own)) {
    return { task: wanted ?? own, isTaskNamed: wanted !== undefined };
  }
  if (own) throw new InputError(`${source} has a head for ${own}, not for ${wanted}. Fine-tune it first.`);
  throw new InputError(
    `${source} has no head for any task. Fine-tune it first; or, for embeddings, export it again with --task feature-extraction.`,
  );
}

/** A text model's executor, as a runner. */
export function runnerOf(
  executor: Executor,
  chosen: ChosenTask,
  config: Config,
  tokenizer: TextTokenizer,
): TaskRunner {
  const maxTokens = (executor.signature as TextSignature).max_tokens;
  const [{ width }] = executor.outputs;
  return {
    ...chosen,
    config,
    tokenizer,
    maxTokens,
    maxLength: numberIn(config, 'max_seq_length') ?? maxTokens,
    logits: (sequences, keep, signal) =>
      Promise.all(
        sequences.map(async (tokens, index) =>
          keep(splitRowsOf(await executor.runTokens(tokens, signal), width), index),
        ),
      ),
    close: () => executor.close(),
  };
}
