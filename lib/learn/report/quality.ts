// From logits and labels to the figures of the report. Scores are made as the runtime makes them.
import { argmax, range, sum } from '../../common/numbers.js';
import { getOrAdd } from '../../common/objects.js';
import { estimateMetric } from '../../evaluation/estimate.js';
import type { Config } from '../../runtime/format/config.js';
import { CERTAINTY, type Certainty, confidenceOf, isUnsure } from '../../runtime/tasks/certainty.js';
import { scoresOf } from '../../runtime/tasks/scores.js';
import { rowsOf, type Tensor } from '../../tensor/tensor.js';
import { bestTemperature, type Trial } from '../calibration.js';
import type { Example } from '../material.js';
import type { Quality, Suspect } from './report.js';

const BINS = 10;
const ANSWERED_SHARES = [1, 0.95, 0.9, 0.8, 0.7, 0.5];
const MOST_CONFUSIONS = 10;
const SUSPECTS = { most: 50, leastScore: 0.75 };
/** Most classes of a set are surely absent, and would hide the error of the others. */
const LEAST_COUNTED_SCORE = 0.1;

interface Answer {
  scores: number[];
  given: number[];
  confidence: number;
  unsure: boolean;
}

type Marked = Answer & { wanted: number[] };

function answersOf(
  logits: Tensor,
  hasLabelSets: boolean,
  certainty: Certainty = { temperature: 1, least_score: 0 },
): Answer[] {
  const config: Config = {
    [CERTAINTY.key]: certainty,
    num_labels: logits.size(1),
    problem_type: hasLabelSets ? 'multi_label_classification' : null,
  };
  return rowsOf(logits).map((row) => {
    const values = Float32Array.from(row);
    const scores = scoresOf(values, config);
    const given = hasLabelSets ? range(scores.length).filter((at) => scores[at] > 0.5) : [argmax(scores)];
    return {
      scores,
      given,
      confidence: confidenceOf(scores, config),
      unsure: isUnsure(values, scores, config) === true,
    };
  });
}

function marked({ logits, targets, hasLabelSets }: Trial, certainty?: Certainty): Marked[] {
  const wanted = rowsOf(targets).map((row) => range(row.length).filter((at) => row[at] > 0));
  return answersOf(logits, hasLabelSets, certainty).map((answer, at) => ({ ...answer, wanted: wanted[at] }));
}

const without = (classes: number[], others: number[]): number[] =>
  classes.filter((own) => !others.includes(own));

/** F1 over all classes, which with one class a row is the accuracy. */
function metricOf(answers: Marked[]): number {
  const hits = sum(answers.map(({ given, wanted }) => given.length - without(given, wanted).length));
  const all = sum(answers.map(({ given, wanted }) => given.length + wanted.length));
  return all === 0 ? 1 : (2 * hits) / all;
}

/** Accuracy, or for sets of labels F1. */
export const valueOf = (trial: Trial): number => metricOf(marked(trial));

/** The share of the rows on which two models choose the same classes. */
export function agreementOf(one: Tensor, other: Tensor, hasLabelSets: boolean): number {
  const [own, theirs] = [one, other].map((logits) =>
    answersOf(logits, hasLabelSets).map(({ given }) => String(given)),
  );
  return own.filter((answer, at) => answer === theirs[at]).length / own.length;
}

/** In bins of the score (Naeini et al., 2015). */
function calibrationErrorOf(answers: Marked[], hasLabelSets: boolean): number {
  const gaps = new Array<number>(BINS + 1).fill(0);
  let count = 0;
  for (const { scores, given, wanted } of answers) {
    for (const own of hasLabelSets
      ? range(scores.length).filter((at) => scores[at] >= LEAST_COUNTED_SCORE)
      : given) {
      gaps[Math.min(BINS - 1, Math.floor(BINS * scores[own]))] += scores[own] - Number(wanted.includes(own));
      count++;
    }
  }
  return sum(gaps.map(Math.abs)) / Math.max(1, count);
}

function confusionsIn(answers: Marked[], names: string[]): Quality['confusions'] {
  const confusions = new Map<string, Quality['confusions'][number]>();
  for (const { given, wanted } of answers) {
    for (const missed of without(wanted, given)) {
      for (const wrong of without(given, wanted)) {
        getOrAdd(confusions, `${missed} ${wrong}`, () => ({
          label: names[missed],
          answer: names[wrong],
          rows: 0,
        })).rows++;
      }
    }
  }
  return [...confusions.values()].sort((a, b) => b.rows - a.rows).slice(0, MOST_CONFUSIONS);
}

function classesIn(answers: Marked[], names: string[]): Quality['classes'] {
  const classes = names.map((name) => ({ name, rows: 0, found: 0, given: 0 }));
  for (const { given, wanted } of answers) {
    for (const own of given) classes[own].given++;
    for (const own of wanted) classes[own].rows++;
    for (const own of wanted) classes[own].found += Number(given.includes(own));
  }
  const recallOf = ({ rows, found }: Quality['classes'][number]): number => (rows === 0 ? 2 : found / rows);
  return classes.sort((a, b) => recallOf(a) - recallOf(b));
}

/** All figures of one trial. */
export function qualityOf(
  trial: Trial,
  certainty: Certainty,
  names: string[],
  judgedBy: Quality['judgedBy'],
): Quality {
  const answers = marked(trial, certainty);
  const sure = answers.filter(({ unsure }) => !unsure);
  const surestFirst = answers.toSorted((a, b) => b.confidence - a.confidence);
  return {
    judgedBy,
    rows: answers.length,
    metric: trial.hasLabelSets ? 'F1' : 'accuracy',
    ...estimateMetric({ count: answers.length, ceiling: 1 }, (items) =>
      metricOf(items.map((at) => answers[at])),
    ),
    calibrationError: calibrationErrorOf(answers, trial.hasLabelSets),
    unsure: 1 - sure.length / answers.length,
    valueWhenSure: sure.length > 0 ? metricOf(sure) : undefined,
    answering: ANSWERED_SHARES.map((share) => {
      const taken = surestFirst.slice(0, Math.ceil(share * answers.length));
      return { share, leastScore: taken[taken.length - 1].confidence, value: metricOf(taken) };
    }),
    classes: classesIn(answers, names),
    confusions: confusionsIn(answers, names),
  };
}

/** The surest first. `examples` are the trial's. */
export function suspectsIn(trial: Trial, examples: Example[], names: string[]): Suspect[] {
  const inWords = (classes: number[]): string => classes.map((own) => names[own]).join(', ') || 'none';
  const answers = marked(trial, { temperature: bestTemperature(trial).temperature, least_score: 0 });
  const suspects = answers.map(({ scores, given, wanted }, at) => {
    const lacking = without(given, wanted).map((own) => scores[own]);
    const surplus = trial.hasLabelSets ? without(wanted, given).map((own) => 1 - scores[own]) : [];
    const { place, shown } = examples[at];
    return {
      place,
      example: shown,
      label: inWords(wanted),
      likelier: inWords(given),
      score: Math.max(0, ...lacking, ...surplus),
    };
  });
  return suspects
    .filter(({ score }) => score >= SUSPECTS.leastScore)
    .sort((a, b) => b.score - a.score)
    .slice(0, SUSPECTS.most);
}
