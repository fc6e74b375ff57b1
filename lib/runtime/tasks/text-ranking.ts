import { type Config, labelsOf } from '../format/config.js';
import { describeValue, InputError, memberOf, printable } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { asText, type Json, present } from '../support/objects.js';
import { mapInTurns } from '../support/turns.js';
import { encoderOf } from './length.js';
import { sigmoid } from './scores.js';
import { promptNamed, sentenceSettingsIn } from './sentence-settings.js';
import { type Runner, type ServedTask, type TaskOptions, textField } from './task.js';

/** However long a list is, so many of its pairs are tokenized at a time. */
const PAIRS_AT_ONCE = 128;

/** A query, and the documents to put in order. */
export interface RankingInput {
  query: string;
  documents: readonly string[];
}

/** A document, by its place in the input. */
export interface Ranked {
  index: number;
  score: number;
}

/** A score is the logit's sigmoid, unless the model's settings say that it is the logit itself. */
function scoringOf(config: Config): (logit: number) => number {
  const named =
    memberOf(config.sentence_transformers, 'activation_fn') ??
    config.sbert_ce_default_activation_function ??
    'Sigmoid';
  const name = asText(named as Json);
  if (name.endsWith('Identity')) return (logit) => logit;
  if (name.endsWith('Sigmoid')) return sigmoid;
  throw new InputError(
    `The model's scores go through ${printable(name)}, but only Sigmoid and Identity are supported. Change that in its config.json.`,
  );
}

function pairsIn(input: RankingInput): [query: string, document: string][] {
  const query = textField(input, 'query');
  const documents: unknown = input.documents;
  const stranger: unknown = Array.isArray(documents)
    ? documents.find((text) => typeof text !== 'string')
    : documents;
  if (!Array.isArray(documents) || !documents.every((text) => typeof text === 'string')) {
    throw new InputError(
      `Each input needs a list of texts in 'documents', but got ${describeValue(stranger)}.`,
    );
  }
  return documents.map((document: string) => [query, document]);
}

async function predict(
  runner: Runner,
  inputs: readonly RankingInput[],
  { topK }: TaskOptions = {},
): Promise<Ranked[][]> {
  const { config, maxLength } = runner;
  const encoder = encoderOf(runner);
  if (topK !== undefined) checkPositiveInteger('topK', topK);
  const classes = labelsOf(config).length;
  if (classes !== 1) {
    throw new InputError(
      `A reranker gives one score, but this model has ${classes} classes. Use it for text-classification.`,
    );
  }
  const scoreOf = scoringOf(config);
  const prompt = promptNamed(sentenceSettingsIn(config));
  const pairs = inputs.map(pairsIn);
  const all = pairs.flat();
  const logits: number[] = [];
  for (let start = 0; start < all.length; start += PAIRS_AT_ONCE) {
    const some = all.slice(start, start + PAIRS_AT_ONCE);
    const sequences = await mapInTurns(
      some,
      ([query, pair]) => encoder.encode(prompt + query, { pair, maxLength }),
      runner.signal,
    );
    logits.push(...(await runner.logits(sequences, ([[logit]]) => logit)));
  }
  logits.reverse();
  // By logit, since a sigmoid makes large ones equal.
  return pairs.map((own) =>
    own
      .map((_, index) => ({ index, logit: present(logits.pop()) }))
      .sort((a, b) => b.logit - a.logit)
      .slice(0, topK)
      .map(({ index, logit }) => ({ index, score: scoreOf(logit) })),
  );
}

/** Documents in the order of how well they answer a query. */
export const SERVED_TEXT_RANKING: ServedTask<RankingInput, Ranked[]> = {
  aliases: ['ranking', 'reranking', 'rerank', 'cross-encoder'],
  head: {
    classSuffix: 'ForSequenceClassification',
    outputNames: ['logits'],
    sameAs: 'text-classification',
    isNamedInConfig: true,
  },
  predict,
  optionNames: ['topK'],
};
