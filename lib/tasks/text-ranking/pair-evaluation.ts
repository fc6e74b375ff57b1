// Judges a cross-encoder whose pairs each stand alone.
import { present } from '../../common/objects.js';
import type { Example, GraderOf } from '../../evaluation/grader.js';
import { orderGrader } from '../../evaluation/graders.js';
import type { Ranked, RankingInput } from '../../runtime/tasks/text-ranking.js';
import { scoreLoss } from '../distillation.js';
import { readPairs } from '../examples.js';
import type { TaskEvaluation } from '../task.js';

/** Of a plain text, these first words stand in for a query. */
const QUERY_WORDS = 6;

/** The order of all queries' documents. */
const gradeRanking: GraderOf<Ranked[], number> = (examples, original) =>
  orderGrader(
    examples.map(({ inputs }) => inputs[0] as RankingInput),
    original,
    examples.map(({ label }) => label),
    (answers) =>
      answers.map(([ranked]) => ranked.toSorted((a, b) => a.index - b.index).map(({ score }) => score)),
  );

/** Pairs that belong together would all score high, so each query gets another's document too. */
function withOtherDocuments(examples: Example[]): Example[] {
  if (examples[0]?.label !== undefined) return examples;
  return examples.map(({ inputs }, at) => {
    const [own, other] = [inputs, present(examples.at(at - 1)).inputs].map(
      ([input]) => input as RankingInput,
    );
    return { inputs: [{ query: own.query, documents: [...own.documents, other.documents[0]] }] };
  });
}

/** By the order of scores. */
export const PAIR_EVALUATION: TaskEvaluation = {
  async read(reading) {
    const set = await readPairs(reading);
    const examples = set.examples.map(({ inputs, label }) => {
      const texts = inputs as string[];
      const [query, ...documents] =
        texts.length > 1 ? texts : [texts[0].split(/\s+/, QUERY_WORDS).join(' '), texts[0]];
      return { inputs: [{ query, documents }], label };
    });
    return { ...set, examples };
  },
  widen: withOtherDocuments,
  lessonsFrom: (examples) => withOtherDocuments(examples).flatMap(({ inputs }) => inputs),
  grade: gradeRanking,
  metrics: ['Spearman', "Spearman with the original's scores"],
  distillationLoss: scoreLoss,
};
