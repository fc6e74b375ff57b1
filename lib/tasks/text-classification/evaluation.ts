import { argmax, quickUniform, range, sum } from '../../common/numbers.js';
import { calibration, meanOf, steadyAccuracy } from '../../evaluation/estimate.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { changedAnswers, orderGrader, setGrader } from '../../evaluation/graders.js';
import { labelKey } from '../../nn/class-names.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import type { Classification } from '../../runtime/tasks/text-classification.js';
import { classLoss, scoreLoss } from '../distillation.js';
import { piecesOf, withClasses } from '../examples.js';
import { type ExampleSet, INDEX_COLUMN, type Reading, type TaskEvaluation } from '../task.js';

/** A few labels may be missing or misspelt. Those are then reported. */
const MOSTLY = 0.7;

/** Of a text's words, in a variant. Without more, it would be harder than real texts are. */
const DROPPED_SHARE = 0.15;

/** One class for each example. Its first input is its own, and any others are variants of that. */
const gradeClasses: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const probabilitiesOf = ({ scores }: Classification): number[] => names.map((name) => scores[name]);
  const classOf = (answer: Classification): number => argmax(probabilitiesOf(answer));
  const classesIn = (answers: Answers<Classification>): number[] => answers.map(([own]) => classOf(own));
  const before = classesIn(original);
  const hasLabels = examples[0].label !== undefined;
  const labels = examples.map(({ label }, at) => label?.[0] ?? before[at]);
  const calibrated = calibration(
    original.map(([own]) => probabilitiesOf(own)),
    labels,
  );
  const chanceOf = (answer: Classification, originals: Classification): number =>
    hasLabels
      ? calibrated(probabilitiesOf(originals))[classOf(answer)]
      : Number(classOf(answer) === classOf(originals));
  const chancesIn = (answers: Answers<Classification>): number[] =>
    answers.map(
      (own, at) => sum(own.map((answer, variant) => chanceOf(answer, original[at][variant]))) / own.length,
    );
  const named = (classes: number[]): string[] => classes.map((index) => names[index]);
  return {
    count: examples.length,
    scorerOf: (answers) => meanOf(classesIn(answers).map((answer, at) => Number(answer === labels[at]))),
    steadyScorerOf: (answers) => steadyAccuracy(classesIn(answers), labels, chancesIn(answers)),
    changesIn: (answers) =>
      changedAnswers(examples, named(before), named(classesIn(answers)), hasLabels ? named(labels) : []),
  };
};

/** Any number of classes for each example. */
const gradeLabelSets: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const labels = examples.map(({ label }) => label && names.filter((_, index) => label[index]));
  return setGrader(examples, original, labels, ({ scores }) => names.filter((name) => scores[name] > 0.5));
};

/** A number for each example. */
const gradeScores: GraderOf<Classification, number[]> = (examples, original) =>
  orderGrader(
    examples.map(({ inputs }) => inputs),
    original,
    examples.map(({ label }) => label?.[0]),
    (answers) => answers.map(([{ score }]) => [score]),
  );

/** By the flag or the usual names; or else a column that mostly holds the model's classes. */
function classColumn({ table, options, config }: Reading): string | undefined {
  if (options.labelColumnName) return table.column([options.labelColumnName], '--label_column_name');
  const cellsOf = (column: string): string[] => table.sample.map((row) => String(row.values[column]));
  const classes = new Set(labelsOf(config).map(labelKey));
  const isClass = (cell: string): boolean =>
    classes.has(labelKey(cell)) || (/^\d+$/.test(cell) && Number(cell) < classes.size);
  const holdsClasses = (column: string): boolean =>
    cellsOf(column).filter(isClass).length >= MOSTLY * table.sample.length;
  const others = table.columns.length > 1 ? table.columns.filter((column) => !INDEX_COLUMN.test(column)) : [];
  return table.find('label', 'labels') ?? others.findLast(holdsClasses);
}

/** The same texts less a few words. With few examples, one changed answer would otherwise decide a candidate's fate. */
function withVariants(examples: Example[], count: number): Example[] {
  const uniform = quickUniform(examples.length);
  return examples.map(({ inputs, label }) => {
    const [own] = inputs as { text: string }[];
    const variants = range(count).map(() => ({
      ...own,
      text:
        piecesOf(own.text)
          .filter(() => uniform() > DROPPED_SHARE)
          .join('') || own.text,
    }));
    return { inputs: [own, ...variants], label };
  });
}

/** By the kind of head: a score, any number of classes, or one. */
export function classificationEvaluation(config: Config): TaskEvaluation {
  const read = (reading: Reading): Promise<ExampleSet> => withClasses(reading, classColumn(reading));
  if (labelsOf(config).length === 1) {
    return {
      read,
      grade: gradeScores,
      metrics: ['Spearman', 'Spearman with the original'],
      distillationLoss: scoreLoss,
    };
  }
  if (config.problem_type === 'multi_label_classification') {
    return {
      read,
      grade: gradeLabelSets,
      metrics: ['F1', "F1 on the original's labels"],
      distillationLoss: scoreLoss,
    };
  }
  return {
    read,
    withVariants,
    grade: gradeClasses,
    metrics: ['accuracy', 'agreement with the original'],
    distillationLoss: classLoss,
  };
}
