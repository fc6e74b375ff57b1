import { argmax, quickUniform, range, sum } from '../../common/numbers.js';
import { present, uniqueBy } from '../../common/objects.js';
import { isBlank } from '../../data/tables/table.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { classGrader, orderGrader, setGrader } from '../../evaluation/graders.js';
import { calibration, steadyAccuracy, steadyF1Against } from '../../evaluation/steady-accuracy.js';
import { labelKey } from '../../nn/class-names.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import type { Classification } from '../../runtime/tasks/text-classification.js';
import { classLoss, labelSetLoss, scoreLoss } from '../distillation.js';
import { piecesOf, withClasses } from '../examples.js';
import { scoreIn } from '../pair-columns.js';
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
  const hasLabels = examples[0].label !== undefined;
  const given = hasLabels ? examples.map(({ label }) => present(label)[0]) : undefined;
  const labels = given ?? classesIn(original);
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
  return {
    ...classGrader(examples, original, given, names, classesIn),
    steadyScorerOf: (answers) => steadyAccuracy(classesIn(answers), labels, chancesIn(answers)),
  };
};

const labelsIn = ({ scores }: Classification): string[] =>
  Object.keys(scores).filter((name) => scores[name] > 0.5);

/** Any number of classes for each example. */
const gradeLabelSets: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const labels = examples.map(({ label }) => label && names.filter((_, index) => label[index]));
  const grader = setGrader(examples, original, labels, {
    classes: names,
    setOf: labelsIn,
    classOf: (name) => name,
    describe: (set) => set.toSorted().join(', '),
  });
  const probabilitiesIn = (answers: Answers<Classification>): number[][][] =>
    answers.map((own) => own.map(({ scores }) => names.map((name) => scores[name])));
  const given = examples[0].label && examples.map(({ label }) => present(label));
  const steadyF1 = steadyF1Against(probabilitiesIn(original), given);
  return { ...grader, steadyScorerOf: (answers) => steadyF1(probabilitiesIn(answers)) };
};

/** A number for each example and output. Each output has an order of its own, and their correlations are averaged. */
const gradeScores: GraderOf<Classification, number[]> = (examples, original, config) => {
  const graders = labelsOf(config).map((name, output) =>
    orderGrader(
      examples.map(({ inputs }) => inputs),
      original,
      examples.map(({ label }) => label?.[output]),
      (answers) => answers.map(([{ scores }]) => [scores[name]]),
    ),
  );
  return {
    ...graders[0],
    scorerOf(answers) {
      const scorers = graders.map((grader) => grader.scorerOf(answers));
      return (items) => sum(scorers.map((scorer) => scorer(items))) / scorers.length;
    },
    changesIn: (answers) =>
      uniqueBy(
        graders.flatMap((grader) => grader.changesIn(answers)),
        ({ input }) => input,
      ),
  };
};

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
  return examples.map((example) => {
    if (example.isExtra) return example;
    const [own] = example.inputs as { text: string }[];
    const variants = range(count).map(() => ({
      ...own,
      text:
        piecesOf(own.text)
          .filter(() => uniform() > DROPPED_SHARE)
          .join('') || own.text,
    }));
    return { ...example, inputs: [own, ...variants] };
  });
}

async function read(reading: Reading): Promise<ExampleSet> {
  const { table, options } = reading;
  const column = classColumn(reading);
  const set = await withClasses(reading, column);
  const isNamed = options.labelColumnName !== undefined || table.find('label', 'labels') !== undefined;
  const isNumbered = (name: string): boolean =>
    table.sample.every((row) => isBlank(row, name) || scoreIn(row, name) !== undefined);
  return { ...set, isLabelGuessed: column !== undefined && !isNamed && isNumbered(column) };
}

/** By the kind of head: a score, any number of classes, or one. */
export function classificationEvaluation(config: Config): TaskEvaluation {
  const names = labelsOf(config);
  if (names.length > 1 && config.problem_type === 'regression') {
    return {
      // One column cannot hold the labels of several outputs.
      read: (reading) => withClasses(reading, undefined),
      grade: gradeScores,
      metrics: ['Spearman', 'Spearman with the original'],
      distillationLoss: scoreLoss,
    };
  }
  if (names.length === 1) {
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
      withVariants,
      classes: { inLabel: (label: number[]) => names.filter((_, at) => label[at]), inAnswer: labelsIn },
      grade: gradeLabelSets,
      metrics: ['F1', "F1 on the original's labels"],
      distillationLoss: labelSetLoss,
      decides: 'each class',
    };
  }
  return {
    read,
    withVariants,
    classes: {
      inLabel: ([label]: number[]) => [names[label]],
      inAnswer: ({ label }: Classification) => [label],
    },
    grade: gradeClasses,
    metrics: ['accuracy', 'agreement with the original'],
    distillationLoss: classLoss,
    decides: 'one class',
  };
}
