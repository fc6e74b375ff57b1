import { type Command, Option } from 'commander';
import { InputError } from '../common/errors.js';
import { counted, tellSummary } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { ReadOptions } from '../data/tables/reading.js';
import { isBlank } from '../data/tables/table.js';
import { benchmark, benchmarkInputs, benchmarkRuntime, type Timing } from '../inference/benchmark.js';
import { openAnyModel } from '../inference/open.js';
import { isRuntimeModel } from '../inference/runtime-locations.js';
import { fromPretrained } from '../models/pretrained.js';
import { sampleInputs, type SampleSizes } from '../models/sample-inputs.js';
import type { Module } from '../nn/module.js';
import { usableCores } from '../runtime/hosts/node-cores.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import { setUp } from '../setup/setup.js';
import { TASKS } from '../tasks/registry.js';
import type { ColumnOptions, Task } from '../tasks/task.js';
import { getNumThreads, setNumThreads } from '../tensor/device.js';
import { tensorsIn } from '../tensor/scope.js';
import { addReadFlags, count, list, number } from './flags.js';
import { report, table } from './output.js';

/** The first rows of a data file that are timed. */
const MOST_ROWS = 512;

interface Flags extends SampleSizes, ReadOptions, ColumnOptions {
  data?: string;
  archKey?: string;
  threads?: number;
  seconds: number;
  json?: boolean;
}

const rounded = (value: number): string => Number(value.toPrecision(3)).toLocaleString('en');

function timingTable(timings: Timing[]): string {
  const rows = timings.map(({ engine, latencyMs, p90Ms, itemsPerSecond }) => [
    engine,
    ...[latencyMs, p90Ms, itemsPerSecond].map(rounded),
  ]);
  return table([['', 'median ms', 'p90 ms', 'items/s'], ...rows]);
}

async function runRuntime(folder: string, flags: Flags): Promise<void> {
  const { threads = usableCores(), seconds, json } = flags;
  const result = await benchmarkRuntime(folder, flags, threads, seconds);
  const setting = `Input ${result.inputShape.join('x')}, ${threads} threads, ${result.instructionSet} loops.`;
  report(json, { ...result, threads }, () => `${timingTable(result.timings)}\n\n${setting}`);
}

async function firstInputs(file: string, task: Task, flags: Flags): Promise<unknown[]> {
  const data = await openTable(file, flags);
  const columns = task.inputColumns(data, flags);
  const inputs: unknown[] = [];
  await data.forEach((row) => {
    if (columns.every((column) => isBlank(row, column))) data.findings.leaveOut(row, 'empty');
    else if (inputs.length < MOST_ROWS) inputs.push(task.inputInRow(row, columns));
  });
  if (inputs.length === 0) throw new InputError(`${file} has no text to time. Give --data a file of texts.`);
  const rows = `the first ${counted(inputs.length, 'row')} of ${file}`;
  tellSummary({ columns: `'${columns.join("' and '")}'`, inputs: rows }, data.findings.describe());
  return inputs;
}

/** Times the model as `predict` runs it, with its tokenizing. */
async function runOnData(modelPath: string, file: string, flags: Flags): Promise<void> {
  const { threads = usableCores(), seconds, json } = flags;
  if (!isRuntimeModel(modelPath)) {
    await setUp();
    setNumThreads(threads);
  }
  const runner = await openAnyModel(modelPath, { threads });
  if (runner instanceof ImagePipeline) {
    throw new InputError("An image's time does not depend on what it shows. Leave --data out.");
  }
  const task: Task = TASKS[runner.task];
  const inputs = await firstInputs(file, task, flags);
  const timings = await benchmarkInputs((own) => task.predict(runner, own), inputs, seconds);
  await runner.close();
  const setting = `${counted(inputs.length, 'input')} with their tokenizing, ${threads} threads.`;
  report(json, { inputs: inputs.length, threads, timings }, () => `${timingTable(timings)}\n\n${setting}`);
}

async function run(location: string, flags: Flags): Promise<void> {
  if (flags.data !== undefined) return runOnData(location, flags.data, flags);
  if (isRuntimeModel(location)) return runRuntime(location, flags);
  const { archKey, threads, seconds, json, ...sizes } = flags;
  if (location.endsWith('.onnx')) {
    throw new InputError(`Pass the checkpoint that ${location} was exported from; its export is timed too.`);
  }
  await setUp();
  if (threads) setNumThreads(threads);
  const model = fromPretrained<Module>(location, { archKey });
  const inputs = sampleInputs(model, sizes);
  const { shape } = tensorsIn(inputs)[0];
  const { timings, layers } = await benchmark(model, inputs, seconds);
  report(json, { inputShape: shape, threads: getNumThreads(), timings, layers }, () => {
    const rows = timings.map(({ engine, latencyMs, p90Ms, itemsPerSecond }) => [
      engine,
      ...[latencyMs, p90Ms, itemsPerSecond].map(rounded),
      `${(timings[0].latencyMs / latencyMs).toFixed(1)}x`,
    ]);
    const kernels = [...new Set(layers.map(({ kernel }) => kernel))].map(
      (kind) => `${layers.filter(({ kernel }) => kernel === kind).length} ${kind}`,
    );
    return `${table([['', 'median ms', 'p90 ms', 'items/s', 'speed-up'], ...rows])}\n\nInput ${shape.join('x')}, ${getNumThreads()} threads. Compiled layers: ${kernels.join(', ') || 'none'}.`;
  });
}

/** Adds `benchmark`. */
export function addBenchmark(program: Command): void {
  const command = program
    .command('benchmark <path>')
    .description('time a checkpoint: plain, compiled and in ONNX Runtime; or a runtime folder')
    .addOption(
      new Option('--data <file>', 'time a text model on these texts, as predict runs it').conflicts([
        'batchSize',
        'sequenceLength',
        'imageSize',
        'archKey',
      ]),
    )
    .option(
      '--input-column-names <names>',
      "the file's column of text, or two columns for pairs of texts",
      list,
    )
    .option('--text-column-name <name>', "the file's column of text or words")
    .option('--batch-size <n>', 'how many inputs to run at once', count, 1)
    .option('--sequence-length <tokens>', 'for a text model: how long each input is (default: 128)', count)
    .option('--image-size <pixels>', "the width and height of its images (default: the model's own)", count)
    .option('--arch-key <name>', 'the kind of network, such as resnet18, if the file does not say')
    .option('--threads <n>', 'how many threads each engine gets (default: one for each core)', count)
    .option('--seconds <n>', 'how long to time each engine', number, 2)
    .option('--json', 'print JSON')
    .action(run);
  addReadFlags(command);
}
