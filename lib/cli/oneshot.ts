import type { Command } from 'commander';
import { kilobytes, percent } from '../common/units.js';
import type { ReadOptions } from '../data/tables/reading.js';
import type { OneshotOptions } from '../oneshot/job.js';
import { oneshot } from '../oneshot/oneshot.js';
import { setUp } from '../setup/setup.js';
import { addReadFlags, count } from './flags.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';

const BITMASK_NOTE =
  'Pruned weights are stored with bitmasks, which Python transformers cannot load. For it, add --no-sparse-bitmask.';

async function run(flags: OneshotOptions & ReadOptions & { json?: boolean }): Promise<void> {
  const { json, encoding, delimiter, quotes, header, sheet, ...options } = flags;
  const readOptions = { encoding, delimiter, quotes, header, sheet };
  await setUp();
  const result = await oneshot({ ...options, readOptions, signal: interruptSignal(), progress: true });
  report(json, result, () => {
    if (!result.finished) return 'Stopped. The same command goes on from the last finished block.';
    const rows = [
      ['wrote', `${options.outputDir}, ${kilobytes(result.bytes ?? 0)} of weights`],
      ['sparsity', `${percent(result.sparsity)} of the Linear layers' weights`],
    ];
    return table(rows, 2) + (result.usesBitmask ? `\n\n${BITMASK_NOTE}` : '');
  });
}

/** Adds `oneshot`. */
export function addOneshot(program: Command): void {
  const command = program
    .command('oneshot')
    .description('compress a model with no training, one block at a time')
    .requiredOption('--model <source>', 'a folder, a zoo: stub or a hub id')
    .requiredOption('--recipe <file>', "llm-compressor's recipes work as they are")
    .option('--recipe-args <args>', 'override variables: JSON, or a=1,b=2')
    .option('--dataset <source>', 'calibration text: a data file or a hub dataset')
    .option('--dataset-config-name <name>', "a hub dataset's configuration")
    .option('--text-column <name>', 'its column of text')
    .option('--num-calibration-samples <n>', 'how many texts to take from its start', count, 512)
    .option('--max-seq-length <n>', 'tokens a text', count, 2048)
    .option('--output-dir <folder>', 'where to write', 'output')
    .option('--no-sparse-bitmask', 'store pruned weights whole')
    .option('--json', 'print JSON')
    .action(run);
  addReadFlags(command);
}
