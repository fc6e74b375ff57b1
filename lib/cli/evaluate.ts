import { type Command, Option } from 'commander';
import { InputError, printable } from '../common/errors.js';
import { percent } from '../common/units.js';
import { counted } from '../data/summary.js';
import { evaluate } from '../evaluate/evaluate.js';
import type { EvaluateOptions } from '../evaluate/options.js';
import type { EvaluateReport, ModelScore } from '../evaluate/report.js';
import { describeFigures, figureRows, type Figures } from '../evaluation/figures.js';
import {
  describeClassesKept,
  describeKept,
  describeOldIndex,
  describeVerdict,
  ESTIMATE_SENTENCE,
} from '../evaluation/verdict.js';
import { PRECISIONS } from '../runtime/vectors/packing.js';
import { setUp } from '../setup/setup.js';
import { addJudgingFlags, addReadFlags, count, keptShare } from './flags.js';
import { report, table } from './output.js';

/** The exit code when the model keeps less than `--keep`. */
const BUDGET_MISSED = 3;
const MOST_SHOWN = { classes: 20, changes: 5, characters: 60 };

interface Flags extends Omit<EvaluateOptions, 'model'> {
  model?: string;
  metric?: EvaluateOptions['metricName'];
  json?: boolean;
}

const figuresOf = ({ value, latencyMs, throughput, bytes }: ModelScore): Figures => ({
  metric: value,
  latencyMs,
  throughput,
  bytes,
});

function figureTable(result: EvaluateReport): string {
  const { metric, value, against, kept } = result;
  if (against && kept) {
    return table([
      ['', 'other', 'model', ''],
      ...figureRows(metric, figuresOf(against), figuresOf(result), kept.share),
    ]);
  }
  return table([[metric, value.toFixed(4)], ...Object.entries(describeFigures(figuresOf(result)))]);
}

function classTable({ classes, against }: EvaluateReport): string[] {
  if (!classes) return [];
  const rows = classes.slice(0, MOST_SHOWN.classes).map(({ name, examples, found, foundByOther }) => {
    const recalls = [foundByOther, found].filter((count) => count !== undefined);
    return [
      name,
      String(examples),
      ...recalls.map((count) => (examples === 0 ? '-' : percent(count / examples))),
    ];
  });
  const rest = classes.length - rows.length;
  return [
    table([['class', 'examples', ...(against ? ["other's recall"] : []), 'recall'], ...rows]),
    ...(rest > 0 ? [`These are the worst; --json has the other ${rest}.`] : []),
    '',
  ];
}

function changeLines({ changed, changes = [] }: EvaluateReport): string[] {
  if (!changed) return [];
  const short = (text: string): string =>
    text.length > MOST_SHOWN.characters ? `${text.slice(0, MOST_SHOWN.characters)}...` : text;
  const rows = changes
    .slice(0, MOST_SHOWN.changes)
    .map(({ input, original, result }) => [input, original, result].map(short));
  return [
    `${counted(changed, 'answer')} changed, such as:`,
    table([['input', 'other', 'model'], ...rows], 3),
    '',
  ];
}

function sentences(result: EvaluateReport): string[] {
  const { metric, value, low, high, examples, documents, kept, keep, verdict, moreExamples, use, machine } =
    result;
  const { keptOnOldIndex, keepClass, classes = [] } = result;
  const noun = documents === undefined ? 'example' : 'query';
  const among = documents === undefined ? '' : `, searching ${counted(documents, 'document')}`;
  const compared = classes.map(({ name, examples: cases, found, foundByOther = 0, state = 'kept' }) => ({
    name,
    examples: cases,
    original: foundByOther,
    result: found,
    state,
  }));
  return [
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
    `On ${counted(examples, noun)}${among}, the ${metric} is ${value.toFixed(4)} (${low.toFixed(4)} to ${high.toFixed(4)}).`,
    ...(kept ? [`The model keeps ${describeKept(kept)} of the other's.`] : []),
    ...(kept && keep && verdict ? [describeVerdict({ verdict, kept, keep, moreExamples }, noun)] : []),
    ...(result.isEstimate ? [ESTIMATE_SENTENCE] : []),
    ...(keptOnOldIndex ? [describeOldIndex(keptOnOldIndex, use)] : []),
    ...(keepClass === undefined ? [] : describeClassesKept(compared, keepClass)),
    ...(use ? [`It was judged for ${use}; --use changes that.`] : []),
    `Intervals are at 95%. Speeds are on ${counted(machine.threads, 'thread')} of ${machine.cpu}.`,
  ];
}

function describe(result: EvaluateReport): string {
  const prose = [...result.notes.map((note) => `Note: ${note}.`), ...sentences(result)].map(printable);
  return [...classTable(result), ...changeLines(result), ...prose, '', figureTable(result)].join('\n');
}

async function run(
  argument: string | undefined,
  { model = argument, json, metric, ...flags }: Flags,
): Promise<void> {
  if (model === undefined) {
    throw new InputError('Name the model to evaluate: a hub name, a folder or a file.');
  }
  await setUp();
  const result = await evaluate({ ...flags, model, metricName: metric });
  report(json, result, () => describe(result));
  if (result.verdict === 'missed') process.exitCode = BUDGET_MISSED;
}

/** Adds `evaluate`. */
export function addEvaluate(program: Command): void {
  const command = program
    .command('evaluate')
    .description('score a model on your data, alone or beside another')
    .argument('[model]', 'a folder, a file or a name on the Hugging Face hub')
    .option('--model <name>', 'another way to name the model')
    .requiredOption(
      '--data <path>',
      "your examples: a file of texts or numbers, a folder of images, or a search set in BEIR's layout",
    )
    .option('--against <name>', 'a model to compare with, such as the original')
    .option(
      '--keep <share>',
      `exit with code ${BUDGET_MISSED} if the model keeps less than this of the other's accuracy, or loses a class`,
      keptShare,
    )
    .addOption(
      new Option(
        '--precision <kind>',
        'for an embedder: show what is lost by storing each number as a byte or a bit',
      ).choices(PRECISIONS),
    )
    .option(
      '--truncate-dim <n>',
      'for an embedder: show what is lost by keeping only so many numbers of each vector',
      count,
    )
    .option('--max-examples <n>', 'score at most this many examples, drawn at random', count)
    .option('--json', 'print JSON')
    .action(run);
  addJudgingFlags(command);
  addReadFlags(command);
}
