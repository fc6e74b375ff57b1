// Scores an embedder by searching: nDCG@10 by real judgements, or by those that the original's scores predict.
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { meanOf } from '../../evaluation/estimate.js';
import { type Answers, type GraderOf, itemCountOf, type Scorer } from '../../evaluation/grader.js';
import { changedAnswers } from '../../evaluation/graders.js';
import { DEPTH, ndcg } from '../../evaluation/metrics.js';
import { tidy, untracked } from '../../tensor/scope.js';
import { rowsOf } from '../../tensor/tensor.js';
import type { Passage } from '../search/made-queries.js';
import type { Judgements } from '../search/search-data.js';
import { areComparable, type Embedded, matrixOf, similarities } from './vectors.js';

/**
 * The odds that a document answers a query grow e-fold for each of these steps in the original's score, which are in
 * standard deviations of the query's scores. The table `verdict` of the benchmarks checks it against real judgements.
 */
const RELEVANCE_STEP = 0.45;
/** See `Grader.doubt`. The same table shows how often the interval then holds the real share. */
const DOUBT = 0.2;
/** The documents after these have next to no gain. */
const GAINS_KEPT = 100;
const QUERIES_AT_ONCE = 128;
const SHOWN_CHARACTERS = 160;

/** What is known of a query: its judgements, or else the passage that it was made from. */
export interface QueryLabel {
  judgements?: Judgements;
  source?: number;
}

/** A query's best documents, best first. A score is in standard deviations of all its scores. */
interface Results {
  documents: number[];
  scores: number[];
}

function search(queries: Embedded[], documents: Embedded[], depth: number): Results[] {
  return untracked(() => {
    const index = matrixOf(documents);
    return range(Math.ceil(queries.length / QUERIES_AT_ONCE)).flatMap((batch) =>
      tidy(() => {
        const start = batch * QUERIES_AT_ONCE;
        const own = matrixOf(queries.slice(start, start + QUERIES_AT_ONCE));
        const scores = similarities(own, index, queries[0].similarity);
        const centred = scores.sub(scores.mean(1, { keepdim: true }));
        const standard = centred.div(centred.square().mean(1, { keepdim: true }).sqrt().clamp(1e-12));
        const { values, indices } = standard.topk(Math.min(depth, documents.length), { dim: 1 });
        const best = rowsOf(values);
        return rowsOf(indices).map((found, row) => ({ documents: found, scores: best[row] }));
      }),
    );
  });
}

function predictedJudgements({ documents, scores }: Results): Judgements {
  return documents.map((document, rank) => [document, Math.exp((scores[rank] - scores[0]) / RELEVANCE_STEP)]);
}

/** The examples are the queries, and then the documents. */
export const gradeSearch: GraderOf<Embedded, QueryLabel> = (examples, original) => {
  const count = itemCountOf(examples);
  const labels = examples.slice(0, count).map(({ label }) => present(label));
  const isJudged = labels[0].judgements !== undefined;
  const resultsOf = (asking: Answers<Embedded>, indexed: Answers<Embedded>, depth = DEPTH): Results[] =>
    search(asking.slice(0, count).flat(), indexed.slice(count).flat(), depth);
  const before = resultsOf(original, original, GAINS_KEPT);
  const gains = labels.map(({ judgements }, at) => new Map(judgements ?? predictedJudgements(before[at])));
  const scorerOf = (results: Results[]): Scorer =>
    meanOf(
      results.map(({ documents }, at) =>
        ndcg({
          gains: documents.map((document) => gains[at].get(document) ?? 0),
          allGains: [...gains[at].values()],
        }),
      ),
    );
  const shown = (document: number | undefined): string =>
    document === undefined
      ? '(nothing)'
      : (examples[count + document].inputs[0] as Passage).document.slice(0, SHOWN_CHARACTERS);
  const firstsIn = (results: Results[]): string[] => results.map(({ documents }) => shown(documents.at(0)));
  return {
    count,
    sources: labels.map(({ source }) => (source === undefined ? [] : [source])),
    doubt: isJudged ? undefined : DOUBT,
    scorerOf: (answers) => scorerOf(resultsOf(answers, answers)),
    oldIndexScorerOf: (answers) =>
      areComparable(answers[0][0], original[0][0]) ? scorerOf(resultsOf(answers, original)) : undefined,
    changesIn: (answers) =>
      changedAnswers(examples, firstsIn(before), firstsIn(resultsOf(answers, answers)), []),
  };
};
