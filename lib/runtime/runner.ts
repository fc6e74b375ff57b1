import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError } from '../common/errors.js';
import { readJsonObject } from '../common/files.js';
import { Tokenizer } from '../data/tokenizer.js';
import { type Config, numberIn } from '../nn/heritage.js';
import { taskOf, type TextTask } from '../tasks/registry.js';
import { type Runner, splitRowsOf } from '../tasks/task.js';
import { Executor } from './executor.js';
import { isForText } from './program-file.js';

/** A model that is ready to answer for its task, whatever runs it. */
export interface TaskRunner extends Runner {
  readonly task: TextTask;
  close(): Promise<void>;
}

/** The task of the model's head, which must be the wanted one, if one is. */
export function headTaskIn(config: Config, source: string, wanted: TextTask | undefined): TextTask {
  const task = taskOf(config);
  if (task && task === (wanted ?? task)) return task;
  const head = task ? `a head for ${task}, not for ${wanted}` : 'no head for any task';
  throw new InputError(`${source} has ${head}. Fine-tune it first.`);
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
    const maxTokens = executor.signature.max_tokens;
    return {
      task: headTaskIn(config, folder, wanted),
      config,
      tokenizer: await reading,
      maxTokens,
      maxLength: numberIn(config, 'max_seq_length') ?? maxTokens,
      logits: (sequences, keep, signal) =>
        Promise.all(
          sequences.map(async (tokens, index) =>
            keep(splitRowsOf(await executor.runTokens(tokens, signal), executor.outputs[0].width), index),
          ),
        ),
      close: () => executor.close(),
    };
  } catch (error) {
    await executor.close();
    throw error;
  }
}
