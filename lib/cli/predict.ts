import type { Command } from 'commander';
import { InputError } from '../common/errors.js';
import { readTable } from '../data/read-table.js';
import { openRunner } from '../inference/runner.js';
import { setUp } from '../setup/setup.js';
import { TASKS } from '../tasks/registry.js';
import type { Task } from '../tasks/task.js';
import { report, table } from './output.js';

interface Flags {
  modelPath: string;
  task?: string;
  context?: string;
  inputFile?: string;
  json?: boolean;
}

async function inputsFrom(file: string, task: Task): Promise<unknown[]> {
  const data = await readTable(file);
  return data.rows.map((row) => task.inputInRow(data, row));
}

async function predict(texts: string[], { modelPath, task, context, inputFile, json }: Flags): Promise<void> {
  if (texts.length === 0 && inputFile === undefined) {
    throw new InputError('Give texts to predict on, or --input-file.');
  }
  await setUp();
  const runner = await openRunner(modelPath, task);
  const definition: Task = TASKS[runner.task];
  const given = texts.map((text) => definition.inputForText?.(text, context) ?? text);
  const fromFile = inputFile === undefined ? [] : await inputsFrom(inputFile, definition);
  const results = await definition.predict(runner, [...given, ...fromFile]);
  const rows = results.flatMap((result, index) =>
    definition.summarize(result).map(([what, score]) => [String(index + 1), what, score?.toFixed(3) ?? '']),
  );
  report(json, results, () => table([['input', 'result', 'score'], ...rows], 2));
}

/** Adds `predict`. */
export function addPredict(program: Command): void {
  program
    .command('predict [texts...]')
    .description('run a text model on some texts or questions')
    .requiredOption('--model-path <path>', 'an exported folder, or a checkpoint')
    .option('--task <name>', "by default the model's own")
    .option('--context <text>', 'where to look for answers')
    .option('--input-file <file>', 'a data file of inputs')
    .option('--json', 'print JSON')
    .action(predict);
}
