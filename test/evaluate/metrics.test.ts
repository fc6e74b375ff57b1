// The graders themselves, since no model would give just the answers that the oracles were given.
import 'sparsetorch';
import { expect, test } from 'vitest';
import { TASKS } from '../../dist/tasks/registry.js';
import { fixture } from '../helpers.js';

const { search, classes, labelSets, tags } = fixture('evaluation');
const configOf = (names, rest = {}) => ({ id2label: { ...names }, ...rest });
const scoresOf = (names, values) => ({
  scores: Object.fromEntries(names.map((name, at) => [name, values[at]])),
});

function graded(task, config, examples, given, use = undefined) {
  const answers = given.map((answer) => [answer]);
  const grader = TASKS[task].evaluationOf(config, use).grade(examples, answers, config);
  const hits = [...(grader.hitsOf?.(answers).values() ?? [])];
  return {
    chance: grader.chance,
    value: grader.scorerOf(answers)([...Array(grader.count).keys()]),
    recalls: hits.map((own) => expect.closeTo(own.filter(Boolean).length / own.length, 12)),
  };
}

test.each(Object.keys(search.ndcg))("nDCG@10 by %s is pytrec_eval's", (similarity) => {
  const examples = [
    ...search.judgements.map((judgements) => ({ inputs: [{ query: '' }], label: { judgements } })),
    ...search.documents.map(() => ({ inputs: [{ document: '' }], isExtra: true })),
  ];
  const vectors = [...search.queries, ...search.documents].map((values) => ({
    vector: Float32Array.from(values),
    similarity,
  }));
  const { value } = graded('feature-extraction', {}, examples, vectors, 'search');
  expect(value).toBeCloseTo(search.ndcg[similarity], 12);
});

test("accuracy, chance and each class's recall are scikit-learn's", () => {
  const names = ['a', 'b', 'c', 'd'];
  const { value, chance, recalls } = graded(
    'text-classification',
    configOf(names),
    classes.labels.map((label) => ({ inputs: [''], label: [label] })),
    classes.answers.map((answer) =>
      scoresOf(
        names,
        names.map((_, at) => Number(at === answer)),
      ),
    ),
  );
  expect(value).toBeCloseTo(classes.accuracy, 12);
  expect((value - chance) / (1 - chance)).toBeCloseTo(classes.kappa, 12);
  expect(classes.recalls).toEqual(recalls);
});

test("F1 and recall of several labels are scikit-learn's", () => {
  const names = ['a', 'b', 'c'];
  const { value, recalls } = graded(
    'text-classification',
    configOf(names, { problem_type: 'multi_label_classification' }),
    labelSets.labels.map((label) => ({ inputs: [''], label })),
    labelSets.answers.map((answer) => scoresOf(names, answer)),
  );
  expect(value).toBeCloseTo(labelSets.f1, 12);
  expect(labelSets.recalls).toEqual(recalls);
});

test("F1 and recall of entities are seqeval's", () => {
  const { value, recalls } = graded(
    'token-classification',
    configOf(tags.names),
    tags.labels.map((label) => ({ inputs: [''], label })),
    tags.answers.map((own) => ({ tags: own, entities: [] })),
  );
  expect(value).toBeCloseTo(tags.f1, 12);
  expect(tags.recalls).toEqual(recalls);
});
