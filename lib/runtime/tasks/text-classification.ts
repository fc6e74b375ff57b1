import { type Config, labelsOf } from '../format/config.js';
import { InputError } from '../support/errors.js';
import { argmax } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import { isUnsure } from './certainty.js';
import { encoderOf } from './length.js';
import { scoresOf } from './scores.js';
import { type Runner, type Scored, type ServedTask, textField } from './task.js';

/** `text_pair` is transformers' spelling of `textPair`. */
export type TextOrPair = string | { text: string; textPair?: string; text_pair?: string };

function textsIn(input: TextOrPair): { text: string; pair?: string } {
  if (typeof input === 'string') return { text: input };
  const text = textField(input, 'text');
  const pair = input.textPair ?? input.text_pair;
  const misspelt = Object.keys(input).find(
    (key) => /pair|^(text|sentence)_?[2b]$|^hypothesis$/i.test(key) && !/^text(P|_p)air$/.test(key),
  );
  if (pair === undefined && misspelt) {
    throw new InputError(`An input has the key '${misspelt}'. The second text of a pair goes in 'textPair'.`);
  }
  return { text, pair };
}

/** The best label, and every label's score. For regression, `score` is the value. */
export interface Classification extends Scored {
  scores: Record<string, number>;
  /** From a model that `learn` made: true for a text that is ambiguous, or unlike every class. */
  unsure?: boolean;
}

/** A config's labels, and scores for all of them. Copying those is several times as fast as adding each key. */
interface Labelling {
  labels: string[];
  blank: Record<string, number>;
}

const labellings = new WeakMap<Config, Labelling>();

function labellingOf(config: Config): Labelling {
  const known = labellings.get(config);
  if (known) return known;
  const labels = labelsOf(config);
  const labelling = { labels, blank: Object.fromEntries(labels.map((label) => [label, NaN])) };
  labellings.set(config, labelling);
  return labelling;
}

async function predict(runner: Runner, inputs: readonly TextOrPair[]): Promise<Classification[]> {
  const { config, maxLength } = runner;
  const encoder = encoderOf(runner);
  const { labels, blank } = labellingOf(config);
  const sequences = await mapInTurns(
    inputs.map(textsIn),
    ({ text, pair }) => encoder.encode(text, { pair, maxLength }),
    runner.signal,
  );
  return runner.logits(sequences, ([logits]) => {
    const scores = scoresOf(logits, config);
    const best = argmax(scores);
    const byLabel = { ...blank };
    for (let at = 0; at < labels.length; at++) byLabel[labels[at]] = scores[at];
    const answer = { label: labels[best], score: scores[best], scores: byLabel };
    const unsure = isUnsure(logits, scores, config);
    return unsure === undefined ? answer : { ...answer, unsure };
  });
}

/** One label, several labels or a score, for a text or a pair of texts. */
export const SERVED_TEXT_CLASSIFICATION: ServedTask<TextOrPair, Classification> = {
  aliases: ['sentiment-analysis', 'sequence-classification', 'glue'],
  head: { classSuffix: 'ForSequenceClassification', outputNames: ['logits'] },
  predict,
};
