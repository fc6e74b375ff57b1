import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { Tokenizer } from '../data/tokenizer.js';
import { type Config, numberIn } from '../nn/heritage.js';
import { areSameHead, servedTaskOf, type TextTask } from '../tasks/registry.js';
import { type Runner, splitRowsOf } from '../tasks/task.js';
import { Executor } from './executor.js';
import { isForText, type TextSignature } from './program-file.js';

/** A model's task, and whether its user asked for that one. */
export interface ChosenTask {
  readonly task: TextTask;
  readonly isTaskNamed: boolean;
}

/** A model that is ready to answer for its task, whatever runs it. */
export interface TaskRunner extends Runner, ChosenTask {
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
  tokenizer: Tokenizer,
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

/** Opens a folder that `export --format runtime` wrote. */
export async function openRuntimeFolder(
  folder: string,
  wanted: TextTask | undefined,
  threads?: number,
): Promise<TaskRunner> {
  const opening = Executor.open(folder, threads);
  // The tokenizer is read while another thread packs the weights.
  const reading = yieldToEventLoop().then(() => Tokenizer.fromPretrained(path.resolve(folder)));
  await Promise.allSettled([opening, reading]);
  const executor = await opening;
  try {
    if (!isForText(executor.signature)) {
      throw new InputError(`${folder} holds a model that takes arrays, not text. Run it with Model.load.`);
    }
    const config = readJsonObject(path.join(folder, 'config.json'), 'model config');
    return runnerOf(executor, chooseTask(servedTaskOf(config), folder, wanted), config, await reading);
  } catch (error) {
    await executor.close();
    throw error;
  }
}
