// The token sequences that a task makes of its inputs.
import type { TextModelFacts } from '../../evaluate/text-examples.js';
import { predictorFor } from '../../evaluate/text-set.js';
import { labelsOf, numberIn } from '../../runtime/format/config.js';
import { sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import type { Runner } from '../../runtime/tasks/task.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import type { TaskEvaluation } from '../../tasks/task.js';

const INPUTS_AT_ONCE = 256;

/** Gives the sequences that a model would be handed for some inputs, until there are enough tokens. */
export type SequenceRecorder = <Kept>(
  inputs: unknown[],
  mostTokens: number,
  keep: (tokens: Token[]) => Kept,
) => Promise<Kept[]>;

/** Runs the task on a model that only takes notes, so that training sees what serving does. */
export function sequenceRecorder(
  { task, config, tokenizer, maxTokens }: TextModelFacts,
  evaluation: TaskEvaluation,
): SequenceRecorder {
  const predict = predictorFor(task, evaluation);
  const width = Math.max(2, labelsOf(config).length, sentenceSettingsIn(config).truncateDim ?? 0);
  const blank = new Float32Array(width);
  return async <Kept>(inputs: unknown[], mostTokens: number, keep: (tokens: Token[]) => Kept) => {
    const kept: Kept[] = [];
    let count = 0;
    const recorder: Runner = {
      config,
      tokenizer,
      maxTokens,
      maxLength: numberIn(config, 'max_seq_length') ?? maxTokens,
      logits(sequences, answer) {
        for (const tokens of sequences) {
          if (count < mostTokens) kept.push(keep(tokens));
          count += tokens.length;
        }
        const blanksFor = (tokens: Token[]): Float32Array[] => tokens.map(() => blank);
        return Promise.resolve(sequences.map((tokens, index) => answer(blanksFor(tokens), index)));
      },
    };
    for (let start = 0; start < inputs.length && count < mostTokens; start += INPUTS_AT_ONCE) {
      await predict(recorder, inputs.slice(start, start + INPUTS_AT_ONCE));
    }
    return kept;
  };
}
