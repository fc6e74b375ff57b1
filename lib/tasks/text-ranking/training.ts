// Training a reranker, which scores a document by reading it together with the query.
import { range, sum } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import { type Table, textIn } from '../../data/tables/table.js';
import { type Found, retrievalScores, spearman } from '../../evaluation/metrics.js';
import { binaryCrossEntropyWithLogits } from '../../nn/loss-functions.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import { tensor } from '../../tensor/create.js';
import { numbersOf, rowsOf, type Tensor } from '../../tensor/tensor.js';
import { FeatureStore } from '../feature-store.js';
import { pairProblem, scoreIn, textNumbering } from '../pair-columns.js';
import type { DefineProblem, Metrics, Predictions } from '../task.js';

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

/** The head's loss against labels. */
export function loss(outputs: Record<string, Tensor>, labels: Tensor): Tensor {
  const scores = scoresOf(outputs, labels);
  if (labels.eq(UNKNOWN).any().item()) return scores.sum().mul(0);
  if (labels.size(1) === 1) return binaryCrossEntropyWithLogits(scores, labels);
  return scores.maskedFill(labels.eq(IGNORED), -Infinity).logSoftmax(1).select(1, 0).mean().neg();
}

/** Candidates as a search, in the order of their scores. */
function searchOf(candidates: { score: number; gain: number }[]): Found {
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

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = async (reference, options) => {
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
          documents.map(async (pair) => tokenizer.encode(query, { pair, maxLength })),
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
