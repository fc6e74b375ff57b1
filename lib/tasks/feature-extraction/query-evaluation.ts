// Judges an embedder that is for queries alone. Another model makes the passages' vectors.
import type { Passage } from '../search/made-queries.js';
import type { TaskEvaluation } from '../task.js';
import { isPassage, lessonMaker, SEARCH_EVALUATION } from './search-evaluation.js';
import { gradeSearch } from './search-grader.js';
import { embed, type Embedded } from './vectors.js';

/** A made query for each so many characters of a passage, since they are all that its student learns from. */
const LESSON = { characters: 25, mostQueries: 64 };

/** Gives the index's vectors. */
export type PassageEmbedder = (passages: Passage[]) => Promise<Embedded[]>;

/** The same, but each passage is embedded only once. */
export function remembering(embedPassages: PassageEmbedder): PassageEmbedder {
  const known = new Map<string, Embedded>();
  return async (passages) => {
    const unknown = passages.filter(({ document }) => !known.has(document));
    const vectors = unknown.length > 0 ? await embedPassages(unknown) : [];
    for (const [at, vector] of vectors.entries()) known.set(unknown[at].document, vector);
    return passages.map(({ document }) => known.get(document) as Embedded);
  };
}

/** By nDCG@10, against that index. */
export function queryEvaluation(embedPassages: PassageEmbedder): TaskEvaluation {
  const withPassages = lessonMaker(LESSON);
  return {
    ...SEARCH_EVALUATION,
    isIndexGiven: true,
    async predict(runner, inputs) {
      const passages = inputs.some(isPassage)
        ? (await embedPassages(inputs.filter(isPassage))).reverse()
        : [];
      const queries = (
        await embed(
          runner,
          inputs.filter((input) => !isPassage(input)),
        )
      ).reverse();
      return inputs.map((input) => (isPassage(input) ? passages : queries).pop());
    },
    lessonsFrom: (examples, corpus) => withPassages(examples, corpus).filter((input) => !isPassage(input)),
    grade: (...given: Parameters<typeof gradeSearch>) => ({
      ...gradeSearch(...given),
      oldIndexScorerOf: undefined,
    }),
  };
}
