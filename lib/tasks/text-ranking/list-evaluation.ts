// Judges a reranker within lists of near documents, as a first search would hand them over.
import { quickUniform, range } from '../../common/numbers.js';
import { meanOf } from '../../evaluation/estimate.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { changedAnswers } from '../../evaluation/graders.js';
import { ndcg, spearman } from '../../evaluation/metrics.js';
import type { Ranked, RankingInput } from '../../runtime/tasks/text-ranking.js';
import { scoreLoss } from '../distillation.js';
import { type Passage, queryMaker } from '../search/made-queries.js';
import { nearDocumentFinder } from '../search/near-documents.js';
import { type Judgements, type Query, readSearchData } from '../search/search-data.js';
import type { TaskEvaluation } from '../task.js';

/** How many documents a query gets: to be judged on, and to learn from. */
const LIST = { judging: 20, lesson: 4 };
/** Of a list that judges, at most this many are there because they answer the query. */
const MOST_ANSWERS = 10;
const MOST_LESSONS = 20_000;
const SHOWN_CHARACTERS = 160;

/** A list's label is each document's gain. */
function listsOf(examples: Example[], corpus: readonly string[], length: number): Example<number[]>[] {
  const nearest = nearDocumentFinder(corpus);
  const uniform = quickUniform(examples.length);
  return (examples as Example<Judgements>[]).map(({ inputs: [input], label }) => {
    const own = input as Query | Passage;
    const query = 'query' in own ? own.query : queryMaker(own, uniform)();
    const answers = (label ?? []).slice(0, Math.min(MOST_ANSWERS, length / 2)).map(([document]) => document);
    // In the corpus's order, so that a tie does not favour the answers.
    const listed = [...new Set([...answers, ...nearest(query, length)])]
      .slice(0, length)
      .sort((a, b) => a - b);
    const gains = new Map(label);
    return {
      inputs: [{ query, documents: listed.map((document) => corpus[document]) }],
      label: label && listed.map((document) => gains.get(document) ?? 0),
    };
  });
}

/** nDCG@10 by the judgements; or else how alike the two orders of each list are. */
const gradeLists: GraderOf<Ranked[], number[]> = (examples, original) => {
  const placesIn = (ranked: Ranked[]): number[] =>
    range(ranked.length).sort((a, b) => ranked[a].index - ranked[b].index);
  const markOf = ([ranked]: Ranked[][], at: number): number => {
    const gains = examples[at].label;
    return gains
      ? ndcg({ gains: ranked.map(({ index }) => gains[index]), allGains: gains })
      : spearman(placesIn(ranked), placesIn(original[at][0]));
  };
  const firstsIn = (answers: Answers<Ranked[]>): string[] =>
    answers.map(([[first]], at) =>
      (examples[at].inputs[0] as RankingInput).documents[first.index].slice(0, SHOWN_CHARACTERS),
    );
  const queries = examples.map(({ inputs }) => ({ inputs: [(inputs[0] as RankingInput).query] }));
  return {
    count: examples.length,
    scorerOf: (answers) => meanOf(answers.map(markOf)),
    changesIn: (answers) => changedAnswers(queries, firstsIn(original), firstsIn(answers), []),
  };
};

/** By the order within each list. */
export const LIST_EVALUATION: TaskEvaluation = {
  read: readSearchData,
  widen: (examples, { corpus }) => listsOf(examples, corpus, LIST.judging),
  lessonsFrom: (examples, corpus) =>
    listsOf(examples.slice(0, MOST_LESSONS), corpus, LIST.lesson).flatMap(({ inputs }) => inputs),
  grade: gradeLists,
  metrics: ['nDCG@10 within lists', "Spearman with the original's order within lists"],
  distillationLoss: scoreLoss,
};
