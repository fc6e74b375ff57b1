import type { Backend } from './engine/engine.js';
import type { Executor } from './engine/executor.js';
import { type Config, numberIn } from './format/config.js';
import type { TextSignature } from './format/signature.js';
import { InputError } from './support/errors.js';
import { range } from './support/numbers.js';
import { areSameHead, type TextTask } from './tasks/registry.js';
import { type KeepLogits, type Runner, splitRowsOf } from './tasks/task.js';
import type { TextTokenizer, Token } from './tokenizer/token.js';

const MOST_IN_A_PIECE = { sequences: 256, tokenValues: 4096 };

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
  /** Absent where the runtime's engine is not what runs it. */
  readonly backend?: Backend;
  /** How many values it gives for a text or a token. */
  readonly width?: number;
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
  if (own) {
    throw new InputError(
      `${source} has a head for ${own}, not for ${wanted}. Leave the task out to use it as it is, or choose another model.`,
    );
  }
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
  const [{ width, isRagged }] = executor.outputs;
  // A piece's values are all held until it is answered, and a row for each word of a vocabulary is large.
  const pieceSize = isRagged
    ? Math.ceil(Math.min(MOST_IN_A_PIECE.sequences, MOST_IN_A_PIECE.tokenValues / width))
    : MOST_IN_A_PIECE.sequences;
  return {
    ...chosen,
    backend: executor.backend,
    width,
    config,
    tokenizer,
    maxTokens,
    maxLength: numberIn(config, 'max_seq_length') ?? maxTokens,
    async logits<Kept>(sequences: Token[][], keep: KeepLogits<Kept>, signal?: AbortSignal): Promise<Kept[]> {
      // A piece's results are built while the engine works on the next.
      const pieces = range(Math.ceil(sequences.length / pieceSize)).map(async (piece) => {
        const start = piece * pieceSize;
        const answers = await executor.runSequences(sequences.slice(start, start + pieceSize), signal);
        return answers.map((values, at) => keep(splitRowsOf(values, width), start + at));
      });
      return pieces.length === 1 ? pieces[0] : (await Promise.all(pieces)).flat(1);
    },
    close: () => executor.close(),
  };
}
