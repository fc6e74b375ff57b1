import fs from 'node:fs';
import path from 'node:path';
import type { Command } from 'commander';
import { printable } from '../common/errors.js';
import { readText } from '../common/files.js';
import { learnFrom } from '../learn/learn.js';
import type { LearnOptions } from '../learn/options.js';
import { LEARN_FILES, type LearnReport } from '../learn/report/report.js';
import { learnSentences, learnTables } from '../learn/report/summary.js';
import { setUp } from '../setup/setup.js';
import { addReadFlags, keptShare, list, wholeNumber } from './flags.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';

/** Of each table; the page has all. */
const SHOWN = { rows: 6, characters: 60 };

interface Flags extends Omit<LearnOptions, 'data' | 'labels'> {
  labels?: string;
  json?: boolean;
}

/** Names between commas; or a file with a line for each class, as `name` or `name: description`. */
function labelsIn(given: string): LearnOptions['labels'] {
  if (!fs.statSync(given.slice(0, 200), { throwIfNoEntry: false })?.isFile()) return list(given);
  const lines = readText(given, 'list of classes')
    .split(/\r\n?|\n/)
    .filter((line) => line.trim() !== '');
  const entries = lines.map((line) => line.split(/:\s(.*)/s).map((part) => part.trim()));
  const descriptions = Object.fromEntries(entries.map(([name, description]) => [name, description || name]));
  // As a list, a name that stands twice is refused.
  return Object.keys(descriptions).length < entries.length ? entries.map(([name]) => name) : descriptions;
}

function describe(result: LearnReport): string {
  const { outputDir, finished, notes } = result;
  const shortened = (cell: string): string =>
    cell.length > SHOWN.characters ? `${cell.slice(0, SHOWN.characters)}...` : cell;
  const tables = Object.entries(learnTables(result)).map(([title, rows]) => {
    const shown = rows.slice(0, 1 + SHOWN.rows).map((row) => row.map(shortened));
    return `\n${title}:\n${table(shown, Infinity)}`;
  });
  return [
    ...tables,
    '',
    ...(finished ? [] : ['Stopped. This is the best model so far.']),
    ...notes.map((note) => `Note: ${printable(note)}.`),
    `Wrote ${outputDir}. The whole report is ${path.join(outputDir, LEARN_FILES.page)}.`,
    ...learnSentences(result).map(printable),
  ].join('\n');
}

async function run(data: string, { labels, json, ...flags }: Flags): Promise<void> {
  await setUp();
  // The time counts from the process's start, unless libtorch had to be fetched first.
  const start = performance.now() < 10_000 ? 0 : performance.now();
  const given = labels === undefined ? undefined : labelsIn(labels);
  const result = await learnFrom(start, { ...flags, data, labels: given, signal: interruptSignal() });
  report(json, result, () => describe(result));
}

/** Adds `learn`. */
export function addLearn(program: Command): void {
  const command = program
    .command('learn')
    .description('make a small classifier from your examples')
    .argument(
      '<data>',
      'a table of texts and their labels, or a folder with a folder of images for each class',
    )
    .requiredOption('--output-dir <folder>', 'where to write the model and its report')
    .option(
      '--labels <names>',
      "the classes, if few rows have labels or none: names such as a,b,c, or a file with a 'name: description' line for each",
    )
    .option('--time <duration>', 'how long it may take, such as 90s, 5m or 1h', '5m')
    .option('--model <name>', 'the encoder to start from (default: one that suits the data)')
    .option('--max-size <size>', 'the largest that the model may be, such as 2MB')
    .option(
      '--keep <share>',
      "make the fastest model that keeps this much of its teacher's accuracy",
      keptShare,
    )
    .option('--input-column-names <names>', 'the column of text, or two columns for pairs of texts', list)
    .option('--text-column-name <name>', 'the column of text')
    .option('--label-column-name <name>', 'the column of labels')
    .option('--overwrite-output-dir', 'replace an earlier result there')
    .option('--seed <n>', 'decides which examples are held out', wholeNumber, 42)
    .option('--json', 'print JSON')
    .action(run);
  addReadFlags(command);
}
