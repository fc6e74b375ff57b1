import path from 'node:path';
import type { Command } from 'commander';
import { InputError, printable } from '../common/errors.js';
import { compressFrom } from '../compress/compress.js';
import type { CompressOptions } from '../compress/options.js';
import type { CompressReport } from '../compress/report/report.js';
import { comparisonRows, verdictSentences } from '../compress/report/summary.js';
import { OUTPUTS } from '../compress/result-folder.js';
import { setUp } from '../setup/setup.js';
import { addJudgingFlags, addReadFlags, addTrainingFlags, count, keptShare } from './flags.js';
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
    .argument('[model]', 'a folder, a file or a name on the Hugging Face hub')
    .option('--model <name>', 'another way to name the model')
    .requiredOption(
      '--data <path>',
      "your examples, with labels or without: a file of texts or numbers, a folder of images, or a search set in BEIR's layout",
    )
    .option(
      '--validation-file <path>',
      'other examples to judge the result by, which the model was not trained on',
    )
    .option(
      '--keep <share>',
      "how much of the original's accuracy the result must keep (default: 99%, unless you set a limit on size or time)",
      keptShare,
    )
    .option('--max-size <size>', 'find the most accurate model that fits in this size, such as 5MB')
    .option(
      '--max-latency <time>',
      'find the most accurate model that answers one example in this time on average, such as 1ms',
    )
    .option(
      '--only <queries>',
      'make a model that embeds only queries, to search the vectors that the original made',
    )
    .option(
      '--no-cascade',
      'make a single model, and never a tiny one that passes hard cases on to a larger one',
    )
    .option('--time <duration>', 'how long it may take, such as 90s, 15m or 1h', '15m')
    .requiredOption('--output-dir <folder>', 'where to write the result')
    .option('--overwrite-output-dir', 'start anew in a folder that compress has written to')
    .option('--save-candidates', 'also write each model that is tried, to candidates/')
    .option(
      '--image-size <pixels>',
      "the width and height that images are cut to (default: the model's own, or 224)",
      count,
    )
    .option('--arch-key <name>', 'the kind of network, such as resnet18, if the file does not say')
    .action(run);
  addTrainingFlags(command, 'decides which examples are held out, and how the others are varied');
  addJudgingFlags(command);
  addReadFlags(command);
}
