// Reranking: a score for each document, from reading it together with the query.
import { describeValue, InputError, memberOf, printable } from '../common/errors.js';
import { range, sum } from '../common/numbers.js';
import { asText, getOrAdd, type Json, present } from '../common/objects.js';
import { listIn, Table, textIn } from '../data/tables/table.js';
import { mapInBatches, type Token } from '../data/tokenizer.js';
import { labelsOf } from '../nn/class-names.js';
import type { Config } from '../nn/heritage.js';
import { binaryCrossEntropyWithLogits, mseLoss } from '../nn/loss-functions.js';
import { tensor } from '../tensor/create.js';
import { numbersOf, rowsOf, type Tensor } from '../tensor/tensor.js';
import { FeatureStore } from './feature-store.js';
import { retrievalScores, type Search, spearman } from './metrics.js';
import { pairColumnsOf, pairProblem, scoreIn, textNumbering } from './pair-columns.js';
import {
  type DefineProblem,
  type Metrics,
  type Predictions,
  type Runner,
  type Task,
  textField,
} from './task.js';

/** The documents that a query chooses among, where the data has only those that fit. */
const CANDIDATES = { training: 4, validation: 20 };
/** A plain text's first words stand for a query. */
const QUERY_WORDS = 8;

/** What an example's label holds. A score is NaN where there is none. A negative pair's tokens follow the first `LENGTH`. */
const SCORE = 0;
const QUERY = 1;
const DOCUMENT = 2;
const LENGTH = 3;
/** A batch's labels are `[examples, candidates]`: a target from 0 to 1, or one of these. */
const IGNORED = -1;
const UNKNOWN = -2;

/** A pair's tokens, with another pair's document in the place of its own. */
function withDocumentOf(pair: Token[], other: Token[], maxLength: number): Token[] {
  const isDocument = ({ sequence }: Token): boolean => sequence === 1;
  const frame = pair.filter((token) => !isDocument(token));
  const start = pair.some(isDocument) ? pair.findIndex(isDocument) : frame.length - 1;
  return frame.toSpliced(start, 0, ...other.filter(isDocument).slice(0, maxLength - frame.length));
}

function scoresOf({ logits }: Record<string, Tensor>, labels: Tensor): Tensor {
  return logits.to('float32').reshape(labels.shape);
}

function loss(outputs: Record<string, Tensor>, labels: Tensor): Tensor {
  const scores = scoresOf(outputs, labels);
  if (labels.eq(UNKNOWN).any().item()) return scores.sum().mul(0);
  if (labels.size(1) === 1) return binaryCrossEntropyWithLogits(scores, labels);
  return scores.maskedFill(labels.eq(IGNORED), -Infinity).logSoftmax(1).select(1, 0).mean().neg();
}

/** Candidates as a search, in the order of their scores. */
function searchOf(candidates: { score: number; gain: number }[]): Search {
  // With the fitting one listed first, a tie must not count for it.
  const gains = candidates.toSorted((a, b) => b.score - a.score || a.gain - b.gain).map(({ gain }) => gain);
  return { gains, allGains: gains };
}

function scoredMetrics(predicted: number[], labels: number[][], targets: number[]): Metrics {
  const byQuery = new Map<number, { score: number; gain: number }[]>();
  for (const [row, label] of labels.entries()) {
    getOrAdd(byQuery, label[QUERY], () => []).push({ score: predicted[row], gain: targets[row] });
  }
  const searches = [...byQuery.values()]
    .filter((list) => list.length > 1 && list.some(({ gain }) => gain > 0))
    .map(searchOf);
  const areSearches = sum(searches.map(({ gains }) => gains.length)) > labels.length / 2;
  return {
    spearman: spearman(
      predicted,
      labels.map((label) => label[SCORE]),
    ),
    ...(areSearches && retrievalScores(searches)),
  };
}

function metricsOf({ predictions, labels: targets }: Predictions, labels: number[][]): Metrics {
  const [scores, gains] = [predictions, present(targets)].map(rowsOf);
  if (gains[0][0] === UNKNOWN) return {};
  if (!Number.isNaN(labels[0][SCORE])) return scoredMetrics(scores.flat(), labels, gains.flat());
  const candidatesOf = (row: number): { score: number; gain: number }[] =>
    scores[row].map((score, at) => ({ score, gain: gains[row][at] })).filter(({ gain }) => gain !== IGNORED);
  return retrievalScores(range(scores.length).map((row) => searchOf(candidatesOf(row))));
}

/** The lowest and the highest score, which become the targets 0 and 1. */
async function scoreRangeOf(table: Table, column: string | undefined): Promise<[number, number]> {
  let low = 0;
  let high = 1;
  if (column === undefined) return [low, high];
  await table.forEach((row) => {
    const score = scoreIn(row, column) ?? low;
    low = Math.min(low, score);
    high = Math.max(high, score);
  });
  return [low, high];
}

const define: DefineProblem = async (reference, options) => {
  const { columnsIn, ...shared } = pairProblem(reference, options);
  const maxLength = options.maxSeqLength;
  const [low, high] = await scoreRangeOf(reference, columnsIn(reference).score);
  /** Stores of plain text, whose pairs were made up. */
  const unlabelled = new WeakSet<FeatureStore>();

  /** An example's own pair, its negative if it has one, and then its query with other examples' documents. */
  const candidatesOf = (features: FeatureStore, index: number, others: number[]): [Token[], number][] => {
    const { tokens, label } = features.at(index);
    const pair = tokens.splice(0, label[LENGTH]);
    if (!Number.isNaN(label[SCORE])) {
      return [[pair, Math.min(1, Math.max(0, (label[SCORE] - low) / (high - low)))]];
    }
    const borrowed = others.map((other): [Token[], number] => {
      const own = features.at(other);
      const alsoFits = own.label[QUERY] === label[QUERY] || own.label[DOCUMENT] === label[DOCUMENT];
      return [
        withDocumentOf(pair, own.tokens.slice(0, own.label[LENGTH]), maxLength),
        alsoFits ? IGNORED : 0,
      ];
    });
    return [[pair, 1], ...(tokens.length > 0 ? [[tokens, 0] as [Token[], number]] : []), ...borrowed];
  };

  return {
    ...shared,
    config: {},
    async encode(table, tokenizer) {
      const { texts, score } = columnsIn(table);
      const numberOf = textNumbering();
      const features = await new FeatureStore().addRows(table, async (row) => {
        const cells = texts.map((name) => textIn(row, name));
        const [query, ...documents] =
          cells.length > 1 ? cells : [cells[0].split(/\s+/, QUERY_WORDS).join(' '), cells[0]];
        const numbers = [query, documents[0]].map(numberOf);
        const pairs = await Promise.all(
          documents.map((pair) => tokenizer.encode(query, { pair, maxLength })),
        );
        const given = score === undefined ? NaN : present(scoreIn(row, score));
        return [{ tokens: pairs.flat(), label: [given, ...numbers, pairs[0].length] }];
      });
      if (texts.length === 1) unlabelled.add(features);
      return { features, computeMetrics: (results) => metricsOf(results, features.allLabels()) };
    },
    batchOf(features, indices, isTraining) {
      const count = isTraining || unlabelled.has(features) ? CANDIDATES.training : CANDIDATES.validation;
      const rows = indices.map((index, at) => {
        // In validation they come from the whole set, so that no metric depends on the batch size.
        const others = range(count - 1).map((step) =>
          isTraining
            ? indices[(at + step + 1) % indices.length]
            : (index + Math.ceil(((step + 1) * features.length) / count)) % features.length,
        );
        return candidatesOf(features, index, others).slice(0, count);
      });
      return {
        sequences: rows.flat().map(([tokens]) => tokens),
        labels: tensor(
          rows.map((row) => row.map(([, target]) => (unlabelled.has(features) ? UNKNOWN : target))),
        ),
      };
    },
    loss,
    predictionsOf: scoresOf,
    closeness: (student, teacher) => ({
      spearman_to_teacher: spearman(numbersOf(student), numbersOf(teacher)),
    }),
  };
};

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
  if (name.endsWith('Sigmoid')) return (logit) => 1 / (1 + Math.exp(-logit));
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

async function predict(runner: Runner, inputs: readonly RankingInput[]): Promise<Ranked[][]> {
  const { config, tokenizer, maxLength } = runner;
  const classes = labelsOf(config).length;
  if (classes !== 1) {
    throw new InputError(
      `A reranker gives one score, but this model has ${classes} classes. Use it for text-classification.`,
    );
  }
  const scoreOf = scoringOf(config);
  const pairs = inputs.map(pairsIn);
  const sequences = await mapInBatches(pairs.flat(), ([query, pair]) =>
    tokenizer.encode(query, { pair, maxLength }),
  );
  const logits = (await runner.logits(sequences, ([[logit]]) => logit)).reverse();
  // By logit, since a sigmoid makes large ones equal.
  return pairs.map((own) =>
    own
      .map((_, index) => ({ index, logit: present(logits.pop()) }))
      .sort((a, b) => b.logit - a.logit)
      .map(({ index, logit }) => ({ index, score: scoreOf(logit) })),
  );
}

/** Documents in the order of how well they answer a query. */
export const TEXT_RANKING: Task<RankingInput, Ranked[]> = {
  aliases: ['ranking', 'reranking', 'rerank', 'cross-encoder'],
  description: 'train a reranker on pairs, or on plain text against a teacher',
  defaultMaxLength: 512,
  head: {
    classSuffix: 'ForSequenceClassification',
    outputNames: ['logits'],
    hasLabels: true,
    isPerText: true,
    sameAs: 'text-classification',
    isNamedInConfig: true,
    imitationLoss: (student, teacher) => mseLoss(student.logits.to('float32'), teacher.logits.to('float32')),
    loss: (outputs, labels) => loss(outputs, labels.reshape(-1, 1).to('float32')),
  },
  define,
  predict,
  inputColumns(table, options) {
    const list = options.inputColumnNames ? undefined : table.find('documents', 'passages');
    const columns = list ? [table.column(['query', 'question']), list] : pairColumnsOf(table, options).texts;
    if (columns.length === 2) return columns;
    throw new InputError(
      `${table.source} needs a column of queries and one of documents. Name them with --input_column_names, or give --query.`,
    );
  },
  inputInRow: (row, [query, documents]) => ({
    query: textIn(row, query),
    documents: (listIn(row, documents) as string[] | undefined) ?? [textIn(row, documents)],
  }),
  inputForText() {
    throw new InputError('A reranker needs --query; the texts are then its documents.');
  },
  toRecord: (ranking) => ({ ranking }),
  summarize: (ranking) => ranking.map(({ index, score }) => [`document ${index + 1}`, score]),
};
