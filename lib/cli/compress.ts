import path from 'node:path';
import { type Command, InvalidArgumentError } from 'commander';
import { InputError, printable } from '../common/errors.js';
import { compressFrom } from '../compress/compress.js';
import type { CompressOptions } from '../compress/options.js';
import type { CompressReport } from '../compress/report/report.js';
import { comparisonRows, verdictSentences } from '../compress/report/summary.js';
import { OUTPUTS } from '../compress/result-folder.js';
import { parseDecimal } from '../recipe/expression.js';
import { setUp } from '../setup/setup.js';
import { addReadFlags, count, list, wholeNumber } from './flags.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';
import { ranAsRanks } from './ranks.js';

interface Flags extends Omit<CompressOptions, 'model'> {
  model?: string;
  validationFile?: string;
  json?: boolean;
  nproc?: number;
}

/** `99%`, `99` and `0.99` are all one share. */
function keptShare(text: string): number {
  const value = parseDecimal(text.replace(/\s*%$/, '')) ?? NaN;
  const share = text.endsWith('%') || value > 1 ? value / 100 : value;
  if (!(share > 0 && share <= 1)) {
    throw new InvalidArgumentError('It must be above 0% and at most 100%, such as 99%.');
  }
  return Number(share.toPrecision(12));
}

/** The command's last lines. */
export function describeResult(result: CompressReport): string {
  const { outputDir, finished, notes } = result;
  return [
    '',
    ...(finished
      ? []
      : [
          `Stopped. This is the best model so far${result.tensorTypes ? '' : '; the same command goes on from here'}.`,
        ]),
    `Wrote ${outputDir}. The report is ${path.join(outputDir, OUTPUTS.page)}.`,
    ...notes.map((note) => `Note: ${printable(note)}.`),
    ...verdictSentences(result),
    '',
    table(comparisonRows(result)),
  ].join('\n');
}

async function run(
  argument: string | undefined,
  { model = argument, validationFile, json, nproc, ...flags }: Flags,
): Promise<void> {
  if (model === undefined) {
    throw new InputError('Name the model to compress: a hub name, a folder or a file.');
  }
  await setUp();
  if (await ranAsRanks(nproc)) return;
  // The time counts from the process's start, unless libtorch had to be fetched first.
  const start = performance.now() < 10_000 ? 0 : performance.now();
  const result = await compressFrom(start, {
    ...flags,
    model,
    validationData: validationFile,
    signal: interruptSignal(),
  });
  report(json, result, () => describeResult(result));
}

/** Adds `compress`. */
export function addCompress(program: Command): void {
  const command = program
    .command('compress')
    .description('find the fastest model that keeps its accuracy on your data')
    .argument('[model]', 'a hub name, a folder or a file')
    .option('--model <name>', 'the same')
    .requiredOption('--data <path>', 'a file of texts or a folder of images; labels are optional')
    .option('--validation-file <path>', 'examples that the model was not trained on, to judge by')
    .option('--keep <share>', "of the original's metric (default: 99%)", keptShare)
    .option('--time <duration>', 'such as 90s, 15m or 1h', '15m')
    .requiredOption('--output-dir <folder>', 'where to write the result')
    .option('--overwrite-output-dir', 'start anew in a folder that compress has written to')
    .option('--task <name>', "by default the model's own")
    .option('--input-column-names <names>', 'the column of text, or two for pairs', list)
    .option('--text-column-name <name>', 'the column of text or words')
    .option('--label-column-name <name>', 'the column of labels, tags, answers or scores')
    .option('--image-size <pixels>', "the crop's side (default: the checkpoint's, or 224)", count)
    .option('--arch-key <name>', 'for weights that do not name their architecture')
    .option('--seed <n>', 'for the split and the variations', wholeNumber, 42)
    .option('--device <name>', 'the libtorch device to train on', 'cpu')
    .option('--nproc <n>', 'train as this many data-parallel ranks on this machine', count)
    .option('--json', 'print JSON')
    .action(run);
  addReadFlags(command);
}
