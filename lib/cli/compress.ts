import path from 'node:path';
import type { Command } from 'commander';
import { InputError, printable } from '../common/errors.js';
import { compressFrom } from '../compress/compress.js';
import type { CompressOptions } from '../compress/options.js';
import type { CompressReport } from '../compress/report/report.js';
import { comparisonRows, verdictSentences } from '../compress/report/summary.js';
import { OUTPUTS } from '../compress/result-folder.js';
import { setUp } from '../setup/setup.js';
import { addJudgingFlags, addReadFlags, count, keptShare, wholeNumber } from './flags.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';
import { ranAsRanks } from './ranks.js';

interface Flags extends Omit<CompressOptions, 'model' | 'metric'> {
  metric?: CompressOptions['metricName'];
  model?: string;
  validationFile?: string;
  json?: boolean;
  nproc?: number;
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
    ...verdictSentences(result).map(printable),
    '',
    table(comparisonRows(result)),
  ].join('\n');
}

async function run(
  argument: string | undefined,
  { model = argument, validationFile, json, nproc, metric, ...flags }: Flags,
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
    metricName: metric,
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
    .requiredOption(
      '--data <path>',
      "a file of texts or numbers, or a folder of images or in BEIR's layout; labels are optional",
    )
    .option('--validation-file <path>', 'examples that the model was not trained on, to judge by')
    .option('--keep <share>', "of the original's metric (default: 99%, unless there is a limit)", keptShare)
    .option('--max-size <size>', 'find the most accurate model whose file has at most this size, such as 5MB')
    .option('--max-latency <time>', 'the same for the mean time of one example, such as 1ms')
    .option('--only <queries>', "make an embedder for queries alone, to search the original's index")
    .option('--no-cascade', 'make one model, and never a tiny one in front of a larger one')
    .option('--time <duration>', 'such as 90s, 15m or 1h', '15m')
    .requiredOption('--output-dir <folder>', 'where to write the result')
    .option('--overwrite-output-dir', 'start anew in a folder that compress has written to')
    .option('--save-candidates', 'also write each model that is tried, to candidates/')
    .option('--image-size <pixels>', "the crop's side (default: the checkpoint's, or 224)", count)
    .option('--arch-key <name>', 'for weights that do not name their architecture')
    .option('--seed <n>', 'for the split and the variations', wholeNumber, 42)
    .option('--device <name>', 'the libtorch device to train on', 'cpu')
    .option('--nproc <n>', 'train as this many data-parallel ranks on this machine', count)
    .option('--json', 'print JSON')
    .action(run);
  addJudgingFlags(command);
  addReadFlags(command);
}
