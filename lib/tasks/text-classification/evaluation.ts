import { argmax, quickUniform, range, sum } from '../../common/numbers.js';
import { present, uniqueBy } from '../../common/objects.js';
import { isBlank } from '../../data/tables/table.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { classGrader, orderGrader, setGrader } from '../../evaluation/graders.js';
import { calibration, type Opinions, steadyAccuracy, steadyF1 } from '../../evaluation/steady-accuracy.js';
import { labelKey } from '../../nn/class-names.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import { CERTAINTY } from '../../runtime/tasks/certainty.js';
import type { Classification } from '../../runtime/tasks/text-classification.js';
import { classAndLevelLoss, classLoss, labelSetLoss, scoreLoss } from '../distillation.js';
import { piecesOf, withClasses } from '../examples.js';
import { scoreIn } from '../pair-columns.js';
import { type ExampleSet, INDEX_COLUMN, type Reading, type TaskEvaluation } from '../task.js';

/** A few labels may be missing or misspelt. Those are then reported. */
const MOSTLY = 0.7;

/** Of a text's words, in a variant. Without more, it would be harder than real texts are. */
const DROPPED_SHARE = 0.15;

type Classified = Answers<Classification>;

/** By example and by variant, each class's probability. */
const probabilitiesIn = (answers: Classified, names: readonly string[]): number[][][] =>
  answers.map((own) => own.map(({ scores }) => names.map((name) => scores[name])));

/** Computes once for each set of answers, and once for none. */
function remembered<Result>(compute: (answers?: Classified) => Result): (answers?: Classified) => Result {
  const known = new WeakMap<object, Result>();
  return (answers) => {
    const key = answers ?? known;
    if (!known.has(key)) known.set(key, compute(answers));
    return known.get(key) as Result;
  };
}

function opinionsOf(
  original: Classified,
  second: Classified | undefined,
  names: readonly string[],
): Opinions[][] {
  const seconds = second && probabilitiesIn(second, names);
  return probabilitiesIn(original, names).map((variants, at) =>
    variants.map((row, variant) => ({ original: row, second: seconds?.[at][variant] })),
  );
}

/** One class for each example. Its first input is its own, and any others are variants of that. */
const gradeClasses: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const known = new WeakMap<Classification, number>();
  const classOf = (answer: Classification): number => {
    if (!known.has(answer)) known.set(answer, argmax(names.map((name) => answer.scores[name])));
    return present(known.get(answer));
  };
  const classesIn = (answers: Classified): number[] => answers.map(([own]) => classOf(own));
  const given = examples[0].label && examples.map(({ label }) => present(label)[0]);
  const labels = given ?? classesIn(original);
  const chancesOfClasses = remembered((second) => {
    const opinions = opinionsOf(original, second, names);
    const calibrated = calibration(
      opinions.map(([own]) => own),
      labels,
    );
    return opinions.map((variants) => variants.map(calibrated));
  });
  const chancesIn = (answers: Classified, second: Classified | undefined): number[] => {
    const chanceOf = (answer: Classification, at: number, variant: number): number =>
      given
        ? chancesOfClasses(second)[at][variant][classOf(answer)]
        : Number(classOf(answer) === classOf(original[at][variant]));
    return answers.map(
      (own, at) => sum(own.map((answer, variant) => chanceOf(answer, at, variant))) / own.length,
    );
  };
  return {
    ...classGrader(examples, original, given, names, classesIn),
    steadyScorerOf: (answers, second) =>
      steadyAccuracy(classesIn(answers), labels, chancesIn(answers, second)),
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
  const foundIn = (answers: Classified): number[][][] =>
    answers.map((own) => own.map(({ scores }) => names.map((name) => Number(scores[name] > 0.5))));
  const given = examples[0].label && examples.map(({ label }) => present(label));
  const noOrYes = (probability: number): number[] => [1 - probability, probability];
  const byClass = ({ original: row, second }: Opinions): Opinions[] =>
    row.map((probability, at) => ({ original: noOrYes(probability), second: second && noOrYes(second[at]) }));
  const chancesOfClasses = remembered((second) => {
    if (!given) return foundIn(original);
    const opinions = opinionsOf(original, second, names);
    const calibrated = calibration(
      opinions.flatMap(([own]) => byClass(own)),
      given.flat(),
    );
    return opinions.map((variants) => variants.map((row) => byClass(row).map((own) => calibrated(own)[1])));
  });
  const wanted = given ?? foundIn(original).map(([own]) => own);
  return {
    ...grader,
    steadyScorerOf: (answers, second) => steadyF1(foundIn(answers), wanted, chancesOfClasses(second)),
  };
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
  if (options.labelColumnName) return table.column([options.labelColumnName], '--label-column-name');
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
    distillationLoss: CERTAINTY.key in config ? classAndLevelLoss : classLoss,
    decides: 'one class',
  };
}
