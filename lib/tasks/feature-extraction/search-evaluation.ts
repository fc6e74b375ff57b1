// Judges an embedder that finds passages for queries, and teaches its student both kinds of text.
import { quickUniform, range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { Example } from '../../evaluation/grader.js';
import { type Passage, queryMaker } from '../search/made-queries.js';
import { type Judgements, type Query, readSearchData } from '../search/search-data.js';
import type { TaskEvaluation, Widening } from '../task.js';
import { gradeSearch, type QueryLabel } from './search-grader.js';
import { embed, type EmbedderInput, vectorLoss } from './vectors.js';

const QUERIES_FOR_EACH_PASSAGE = 2;
/** A student gets a made query for each so many characters of a passage, which is about a third of its training. */
const LESSON = { characters: 130, mostQueries: 16 };
const MOST_PASSAGES = 50_000;

/** As against a query. */
export const isPassage = (input: unknown): input is Passage => 'document' in (input as object);
const asDocument = (passage: Passage): Example => ({ inputs: [passage], isExtra: true });

/** Queries that are made from the passages search all of them. */
function ofPassages(passages: Passage[]): Example[] {
  const uniform = quickUniform(passages.length);
  const queries = passages.flatMap((passage, source) => {
    const make = queryMaker(passage, uniform);
    return range(QUERIES_FOR_EACH_PASSAGE).map(() => ({ inputs: [{ query: make() }], label: { source } }));
  });
  return [...queries, ...passages.map(asDocument)];
}

/** Real queries search the corpus, or as much of it as there is time for: first the documents that answer them. */
function ofQueries(queries: Example<Judgements>[], { corpus, mostDocuments, chooses }: Widening): Example[] {
  const uniform = quickUniform(corpus.length);
  const lots = corpus.map(uniform);
  const drawn = range(corpus.length).sort((a, b) => lots[a] - lots[b]);
  const answering = new Set(queries.flatMap(({ label }) => present(label).map(([document]) => document)));
  const count = chooses ? mostDocuments : Math.max(mostDocuments, answering.size);
  const searched = [...new Set([...answering, ...drawn])].slice(0, count).sort((a, b) => a - b);
  const places = new Map(searched.map((document, place) => [document, place]));
  const labelOf = (judgements: Judgements): QueryLabel =>
    chooses
      ? {}
      : { judgements: judgements.map(([document, gain]) => [present(places.get(document)), gain]) };
  return [
    ...queries.map(({ inputs, label }) => ({ inputs, label: labelOf(present(label)) })),
    ...searched.map((document) => asDocument({ document: corpus[document] })),
  ];
}

function lessonsFrom(examples: Example[], corpus: readonly string[], lesson: typeof LESSON): EmbedderInput[] {
  const given = examples.flatMap(({ inputs }) => inputs as (Query | Passage)[]);
  const own = given.filter(isPassage);
  const passages = own.length > 0 ? own : corpus.map((document) => ({ document }));
  const uniform = quickUniform(passages.length);
  const withQueries = (passage: Passage): EmbedderInput[] => {
    const make = queryMaker(passage, uniform);
    const count = Math.min(lesson.mostQueries, Math.ceil(passage.document.length / lesson.characters));
    return [passage, ...range(count).map(() => ({ query: make() }))];
  };
  const queries = given.filter((input) => !isPassage(input));
  // In turns, since only the first lessons may be used.
  return range(Math.min(MOST_PASSAGES, Math.max(passages.length, queries.length))).flatMap((at) => [
    ...queries.slice(at, at + 1),
    ...passages.slice(at, at + 1).flatMap(withQueries),
  ]);
}

/** Gives the passages, with a made query for each so many characters, and any real queries. */
export const lessonMaker =
  (lesson: typeof LESSON) =>
  (examples: Example[], corpus: readonly string[]): EmbedderInput[] =>
    lessonsFrom(examples, corpus, lesson);

/** By nDCG@10. */
export const SEARCH_EVALUATION: TaskEvaluation = {
  read: readSearchData,
  predict: embed,
  widen: (examples, widening) =>
    examples[0].label === undefined
      ? ofPassages(examples.map(({ inputs }) => inputs[0] as Passage))
      : ofQueries(examples as Example<Judgements>[], widening),
  lessonsFrom: lessonMaker(LESSON),
  searchesCorpus: true,
  grade: gradeSearch,
  metrics: ['nDCG@10', 'estimated nDCG@10'],
  distillationLoss: vectorLoss,
};
