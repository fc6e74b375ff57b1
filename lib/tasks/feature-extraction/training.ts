// Training an embedder: on scored pairs, on pairs that belong together, or against a teacher.
import { InputError } from '../../common/errors.js';
import { getOrAdd, present, uniqueBy } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import { textIn } from '../../data/tables/table.js';
import { type Found, pearson, retrievalScores, spearman } from '../../evaluation/metrics.js';
import { pad } from '../../nn/functional.js';
import { crossEntropy } from '../../nn/loss-functions.js';
import { numberIn } from '../../runtime/format/config.js';
import { promptNamed, sentenceEncoder, sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { arange, cat, eye, tensor } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import { numbersOf, rowsOf, type Tensor } from '../../tensor/tensor.js';
import { FeatureStore } from '../feature-store.js';
import { pairProblem, scoreIn, textNumbering } from '../pair-columns.js';
import type { DefineProblem, Metrics } from '../task.js';

/** Cosines are multiplied by this before a softmax. */
const SHARPNESS = 20;
/** The weight of the distance to a teacher's vectors, which must outweigh what pairs pull towards. */
const IMITATION_WEIGHT = 100;
const QUERIES_AT_ONCE = 256;

/** What an example's label holds, before the lengths of its texts. A score is NaN where there is none. */
const SCORE = 0;
const QUERY = 1;
const DOCUMENT = 2;
const LENGTHS = 3;

/** Scales each row to a length of 1. */
export function unitLength(vectors: Tensor): Tensor {
  return vectors.div(vectors.square().sum(-1, { keepdim: true }).clamp(1e-24).sqrt());
}

/** `[texts of an example, examples, width]`, of length 1. */
function unitsOf({ sentence_embedding: vectors }: Record<string, Tensor>, examples: number): Tensor {
  return unitLength(vectors.to('float32')).reshape(-1, examples, vectors.size(1));
}

/** CoSENT (Su, 2022): `log(1 + sum of e^(cos j - cos i))` over the pairs where i has the higher score. */
function orderLoss(cosines: Tensor, scores: Tensor): Tensor {
  const gaps = cosines.unsqueeze(0).sub(cosines.unsqueeze(1)).mul(SHARPNESS);
  return gaps
    .exp()
    .mul(scores.unsqueeze(1).gt(scores.unsqueeze(0)))
    .sum()
    .add(1)
    .log();
}

/** Each query must pick its own document from all in the batch (Henderson et al., 2017). */
function pickingLoss(units: Tensor, labels: Tensor): Tensor {
  const count = labels.size(0);
  const logits = units.select(0, 0).matmul(units.slice(0, 1).flatten(0, 1).t()).mul(SHARPNESS);
  const repeats = (column: number): Tensor =>
    labels.select(1, column).unsqueeze(0).eq(labels.select(1, column).unsqueeze(1));
  const alsoFits = repeats(QUERY)
    .logicalOr(repeats(DOCUMENT))
    .logicalAnd(eye(count, { device: labels.device }).eq(0));
  const hidden = pad(alsoFits.to('float32'), [0, logits.size(1) - count]).gt(0);
  return crossEntropy(logits.maskedFill(hidden, -Infinity), arange(count, { device: labels.device }));
}

function loss(outputs: Record<string, Tensor>, labels: Tensor): Tensor {
  const units = unitsOf(outputs, labels.size(0));
  if (units.size(0) === 1) return units.sum().mul(0);
  const scores = labels.select(1, SCORE);
  if (scores.isnan().any().item()) return pickingLoss(units, labels);
  return orderLoss(units.select(0, 0).mul(units.select(0, 1)).sum(1), scores);
}

/** The squared distance to the teacher's vectors, over their squared length. */
export function imitationLoss(
  { sentence_embedding: student }: Record<string, Tensor>,
  { sentence_embedding: teacher }: Record<string, Tensor>,
): Tensor {
  if (student.size(1) !== teacher?.size(1)) {
    throw new InputError(
      `the student's vectors have ${student.size(1)} values, but the teacher's have ${teacher?.size(1) ?? 'none'}. Use an embedder of the same width.`,
    );
  }
  const distances = student.to('float32').sub(teacher).square().sum(1);
  return distances.div(teacher.to('float32').square().sum(1).clamp(1e-12)).mean().mul(IMITATION_WEIGHT);
}

/** Each distinct query searches all distinct documents. `units` is `[examples, texts, width]`. */
function searchScores(units: Tensor, labels: number[][]): Metrics {
  const firstOfEach = (column: number): number[] => uniqueBy(labels.keys(), (row) => labels[row][column]);
  const queries = firstOfEach(QUERY);
  const documents = firstOfEach(DOCUMENT);
  const rowsOfText = (text: number, rows: number[]): Tensor =>
    units.select(1, text).indexSelect(0, tensor(rows, { dtype: 'int64' }));
  const corpus = cat([rowsOfText(1, documents), units.slice(1, 2).flatten(0, 1)]);
  const fitting = new Map<number, Set<number>>();
  for (const label of labels) getOrAdd(fitting, label[QUERY], () => new Set()).add(label[DOCUMENT]);
  const searches: Found[] = [];
  for (let start = 0; start < queries.length; start += QUERIES_AT_ONCE) {
    const own = queries.slice(start, start + QUERIES_AT_ONCE);
    const found = tidy(() =>
      rowsOf(
        rowsOfText(0, own)
          .matmul(corpus.t())
          .topk(Math.min(10, corpus.size(0))).indices,
      ),
    );
    for (const [at, row] of own.entries()) {
      const wanted = present(fitting.get(labels[row][QUERY]));
      const gains = found[at].map((place) =>
        Number(place < documents.length && wanted.has(labels[documents[place]][DOCUMENT])),
      );
      searches.push({ gains, allGains: [...wanted].map(() => 1) });
    }
  }
  return retrievalScores(searches);
}

function metricsOf(predictions: Tensor, labels: number[][]): Metrics {
  const units = predictions.reshape(labels.length, labels[0].length - LENGTHS, -1);
  if (units.size(1) === 1) return {};
  if (Number.isNaN(labels[0][SCORE])) return searchScores(units, labels);
  const cosines = numbersOf(units.select(1, 0).mul(units.select(1, 1)).sum(1));
  const scores = labels.map((label) => label[SCORE]);
  return { spearman: spearman(cosines, scores), pearson: pearson(cosines, scores) };
}

function searchCaveat(labels: number[][], textsInRow: number): string {
  const documents = new Set(labels.map((label) => label[DOCUMENT])).size + (textsInRow - 2) * labels.length;
  return `nDCG and recall rank among the ${counted(documents, 'document')} of the validation rows alone, which is easier than a whole corpus. For that, run evaluate`;
}

/** Reads the columns, the labels and the metric off a table. */
export const define: DefineProblem = (reference, options) => {
  const { columnsIn, ...shared } = pairProblem(reference, options);
  const config = options.modelConfig ?? {};
  const settings = sentenceSettingsIn(config);
  const ownLength = numberIn(config, 'max_seq_length') ?? options.maxSeqLength;
  return {
    ...shared,
    // Training on shorter texts must not change the vectors of long ones.
    config: { max_seq_length: ownLength },
    async encode(table, tokenizer) {
      const { texts, score } = columnsIn(table);
      const isSearch = texts.length > 1 && score === undefined;
      const promptOf = (index: number): string =>
        promptNamed(settings, isSearch ? ['query', 'document', 'document'][index] : undefined);
      const maxLength = Math.min(ownLength, options.maxSeqLength);
      const encoders = await Promise.all(
        texts.map((_, index) => sentenceEncoder(tokenizer, settings, promptOf(index), maxLength)),
      );
      const numberOf = textNumbering();
      const features = await new FeatureStore().addRows(table, async (row) => {
        const cells = texts.map((name) => textIn(row, name));
        const numbers = isSearch ? cells.slice(0, 2).map(numberOf) : [0, 0];
        const sequences = await Promise.all(cells.map(async (text, index) => encoders[index](text)));
        const given = score === undefined ? NaN : present(scoreIn(row, score));
        return [
          { tokens: sequences.flat(), label: [given, ...numbers, ...sequences.map(({ length }) => length)] },
        ];
      });
      return {
        features,
        computeMetrics: ({ predictions }) => metricsOf(predictions, features.allLabels()),
        caveat: isSearch ? searchCaveat(features.allLabels(), texts.length) : undefined,
      };
    },
    batchOf(features, indices) {
      const examples = indices.map((index) => features.at(index));
      const texts = examples.map(({ tokens, label }) =>
        label.slice(LENGTHS).map((length) => tokens.splice(0, length)),
      );
      return {
        sequences: texts[0].flatMap((_, text) => texts.map((own) => own[text])),
        labels: tensor(examples.map(({ label }) => label.slice(0, LENGTHS))),
      };
    },
    loss,
    predictionsOf: (outputs, labels) => unitsOf(outputs, labels.size(0)).transpose(0, 1).flatten(1),
    closeness(student, teacher) {
      // Every text's vector has a length of 1, so a row's squared length counts its texts.
      return { cosine_to_teacher: student.mul(teacher).sum().div(teacher.square().sum()).item() };
    },
  };
};
