// The report in sentences and rows, for the terminal and the page alike.
import { megabytes, percent } from '../../common/units.js';
import { counted } from '../../data/summary.js';
import type { LearnReport, Quality } from './report.js';

/** An interval that is wider than this is called rough. */
const ROUGH = 0.08;

function qualitySentences(quality: Quality, { teacherValue, agreement }: LearnReport): string[] {
  const { judgedBy, metric, value, low, high, rows, unsure, valueWhenSure, calibrationError } = quality;
  const figure = `${percent(value)}, and likely between ${percent(low)} and ${percent(high)}`;
  const sentences =
    judgedBy === 'held-out rows'
      ? [
          `Its ${metric} is ${figure}, on ${counted(rows, 'example')} that it never saw. Its teacher's is ${percent(teacherValue ?? NaN)}.`,
        ]
      : [
          `Its teacher's ${metric} is about ${figure}. That is by cross-validation, in which each of ${counted(rows, 'example')} is answered by a teacher that learnt from the others.`,
          `The model gives its teacher's answer to ${percent(agreement)} of your examples.`,
        ];
  if (high - low > ROUGH) {
    sentences.push('So few examples give only a rough figure. Four times as many would halve its range.');
  }
  const others =
    valueWhenSure === undefined ? '' : ` On the others, the ${metric} is ${percent(valueWhenSure)}.`;
  sentences.push(
    `It is unsure of ${percent(unsure)} of them.${others} Its scores are off by ${calibrationError.toFixed(3)} on average.`,
  );
  return sentences;
}

/** What was made, and how good it is. */
export function learnSentences(report: LearnReport): string[] {
  const { classes, bytes, teacher, quality, agreement } = report;
  const made = `The model tells ${classes.length} classes apart, in ${megabytes(bytes)}. Its teacher was made by ${teacher}.`;
  if (quality) return [made, ...qualitySentences(quality, report)];
  return [
    made,
    `Its accuracy is unknown, and its scores are not calibrated, since no class has two labelled examples. It gives its teacher's answer to ${percent(agreement)} of your examples.`,
    'Label a few examples of each class, and run learn again: it then measures the accuracy, which usually rises too.',
  ];
}

/** The report's tables, by their titles. Each starts with its headings. */
export function learnTables({ quality, suspects }: LearnReport): Record<string, string[][]> {
  if (!quality) return {};
  const shareOf = (part: number, whole: number): string => (whole === 0 ? '-' : percent(part / whole));
  const tables = {
    'If you take only its surer answers': [
      ['Answered', 'Least score', quality.metric === 'F1' ? 'F1' : 'Accuracy'],
      ...quality.answering.map(({ share, leastScore, value }) => [
        percent(share),
        leastScore.toFixed(2),
        percent(value),
      ]),
    ],
    'Each class, the worst first': [
      ['Class', 'Examples', 'Found', 'Right when given'],
      ...quality.classes.map(({ name, rows, found, given }) => [
        name,
        String(rows),
        shareOf(found, rows),
        shareOf(found, given),
      ]),
    ],
    'The classes that are most confused': [
      ['Label', 'Taken for', 'Examples'],
      ...quality.confusions.map(({ label, answer, rows }) => [label, answer, String(rows)]),
    ],
    'Labels that look wrong': [
      ['Where', 'Label', 'Likelier', 'Example'],
      ...suspects.map(({ place, label, likelier, example }) => [place, label, likelier, example]),
    ],
  };
  return Object.fromEntries(Object.entries(tables).filter(([, rows]) => rows.length > 1));
}
