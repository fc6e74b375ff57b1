import type { Command } from 'commander';
import { InputError } from '../common/errors.js';
import { counted, tellSummary } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { Place, ReadOptions } from '../data/tables/reading.js';
import { isBlank } from '../data/tables/table.js';
import { openRunner } from '../inference/runner.js';
import { isRuntimeFolder } from '../runtime/program-file.js';
import { setUp } from '../setup/setup.js';
import { TASKS } from '../tasks/registry.js';
import type { ColumnOptions, Runner, Task } from '../tasks/task.js';
import { addReadFlags, list } from './flags.js';
import { report, table } from './output.js';

/** How many inputs are in memory at once. */
const INPUTS_AT_ONCE = 2048;

interface Flags extends ReadOptions, ColumnOptions {
  modelPath: string;
  task?: string;
  context?: string;
  inputFile?: string;
  json?: boolean;
}

/** A result, and the row of the data file that it is for. */
interface Answered {
  result: unknown;
  place?: Place;
}

async function answerFile(file: string, task: Task, runner: Runner, flags: Flags): Promise<Answered[]> {
  const data = await openTable(file, flags);
  const columns = task.inputColumns(data, flags);
  const filled = data.where((row) => {
    const isEmpty = columns.every((column) => isBlank(row, column));
    if (isEmpty) data.findings.leaveOut(row, 'empty');
    return !isEmpty;
  });
  const answers: Answered[] = [];
  for await (const batch of filled.batches()) {
    for (let start = 0; start < batch.length; start += INPUTS_AT_ONCE) {
      const rows = batch.slice(start, start + INPUTS_AT_ONCE);
      const results = await task.predict(
        runner,
        rows.map((row) => task.inputInRow(row, columns)),
      );
      answers.push(
        ...rows.map(({ source, unit, number }, index) => ({
          result: results[index],
          place: { source, unit, number },
        })),
      );
    }
  }
  const inputs = `${counted(answers.length, 'row')} of ${file}`;
  tellSummary({ columns: `'${columns.join("' and '")}'`, inputs }, data.findings.describe());
  return answers;
}

async function predict(texts: string[], flags: Flags): Promise<void> {
  const { modelPath, context, inputFile, json } = flags;
  if (texts.length === 0 && inputFile === undefined) {
    throw new InputError('Give texts to predict on, or --input-file.');
  }
  if (!isRuntimeFolder(modelPath)) await setUp();
  const runner = await openRunner(modelPath, flags.task);
  const task: Task = TASKS[runner.task];
  const ofTexts = await task.predict(
    runner,
    texts.map((text) => task.inputForText?.(text, context) ?? text),
  );
  const ofFile = inputFile === undefined ? [] : await answerFile(inputFile, task, runner, flags);
  const answers: Answered[] = [...ofTexts.map((result) => ({ result })), ...ofFile];
  const results = answers.map(({ result, place }) => Object.assign({ row: place?.number }, result));
  report(json, results, () => {
    const rows = answers.flatMap(({ result, place }, index) => {
      const input = place ? `${place.unit} ${place.number}` : String(index + 1);
      return task.summarize(result).map(([what, score]) => [input, what, score?.toFixed(3) ?? '']);
    });
    return table([['input', 'result', 'score'], ...rows], 2);
  });
}

/** Adds `predict`. */
export function addPredict(program: Command): void {
  const command = program
    .command('predict [texts...]')
    .description('run a text model on some texts or questions')
    .requiredOption('--model-path <path>', 'an exported folder, a checkpoint or a hub id')
    .option('--task <name>', "by default the model's own")
    .option('--context <text>', 'where to look for answers')
    .option('--input-file <file>', 'a data file of inputs')
    .option('--input-column-names <names>', 'its column of text, or two for pairs', list)
    .option('--text-column-name <name>', 'its column of text or words')
    .option('--json', 'print JSON')
    .action(predict);
  addReadFlags(command);
}
