import fs from 'node:fs';
import path from 'node:path';
import type { Command } from 'commander';
import { present } from '../common/objects.js';
import { kilobytes, percent } from '../common/units.js';
import type { ReadOptions } from '../data/tables/reading.js';
import { FILES } from '../formats/checkpoint.js';
import type { OneshotOptions } from '../oneshot/job.js';
import { oneshot } from '../oneshot/oneshot.js';
import { setUp } from '../setup/setup.js';
import { addReadFlags, count } from './flags.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';

const BITMASK_NOTE =
  'Pruned weights are stored with bitmasks, which transformers and vLLM cannot load. For them, leave out --sparse-bitmask.';

async function run(flags: OneshotOptions & ReadOptions & { json?: boolean }): Promise<void> {
  const { json, encoding, delimiter, quotes, header, sheet, ...options } = flags;
  const readOptions = { encoding, delimiter, quotes, header, sheet };
  await setUp();
  const result = await oneshot({ ...options, readOptions, signal: interruptSignal(), progress: true });
  report(json, result, () => {
    if (!result.finished) return 'Stopped. The same command goes on from the last finished block.';
    const outputDir = present(options.outputDir);
    const rows = [
      ['wrote', `${outputDir}, ${kilobytes(result.bytes ?? 0)} of weights`],
      ['sparsity', `${percent(result.sparsity)} of the Linear layers' weights`],
    ];
    if (fs.existsSync(path.join(outputDir, FILES.ggmlBlocks))) {
      rows.push(['for llama.cpp', `sparsetorch export ${outputDir} --format gguf`]);
    }
    return table(rows, 2) + (result.usesBitmask ? `\n\n${BITMASK_NOTE}` : '');
  });
}

/** Adds `oneshot`. */
export function addOneshot(program: Command): void {
  const command = program
    .command('oneshot')
    .description('compress a model with no training, one block at a time')
    .requiredOption(
      '--model <source>',
      "the model: a folder, a GGUF file, a SparseZoo 'zoo:' name or a name on the Hugging Face hub",
    )
    .requiredOption(
      '--recipe <file>',
      'a YAML file that says what to do; those of llm-compressor work as they are',
    )
    .option('--recipe-args <args>', "other values for the recipe's variables, as a=1,b=2 or as JSON")
    .option(
      '--dataset <source>',
      'examples of what the model will read, as text, messages or token ids: a file, or a dataset on the hub',
    )
    .option('--dataset-config-name <name>', "which configuration of the hub's dataset to use")
    .option('--text-column <name>', "the data's column of text")
    .option('--num-calibration-samples <n>', 'how many texts to take from the start of the data', count, 512)
    .option('--max-seq-length <n>', 'how many tokens of each text to read', count, 2048)
    .option('--output-dir <folder>', 'where to write the result', 'output')
    .option('--sparse-bitmask', 'leave the zeros out of the file, which only sparsetorch can then read')
    .option('--no-sparse-bitmask', 'store the zeros too (default)')
    .option('--json', 'print JSON')
    .action(run);
  addReadFlags(command);
}
