import type { Command } from 'commander';
import { usableCores } from '../common/cores.js';
import { InputError } from '../common/errors.js';
import { benchmark, benchmarkRuntime } from '../inference/benchmark.js';
import { fromPretrained } from '../models/pretrained.js';
import { sampleInputs, type SampleSizes } from '../models/sample-inputs.js';
import type { Module } from '../nn/module.js';
import { isRuntimeFolder } from '../runtime/program-file.js';
import { setUp } from '../setup/setup.js';
import { getNumThreads, setNumThreads } from '../tensor/device.js';
import { tensorsIn } from '../tensor/scope.js';
import { count, number } from './flags.js';
import { report, table } from './output.js';

interface Flags extends SampleSizes {
  archKey?: string;
  threads?: number;
  seconds: number;
  json?: boolean;
}

const rounded = (value: number): string => Number(value.toPrecision(3)).toLocaleString('en');

async function runRuntime(folder: string, flags: Flags): Promise<void> {
  const { threads = usableCores(), seconds, json } = flags;
  const result = await benchmarkRuntime(folder, flags, threads, seconds);
  report(json, { ...result, threads }, () => {
    const rows = result.timings.map(({ engine, latencyMs, p90Ms, itemsPerSecond }) => [
      engine,
      ...[latencyMs, p90Ms, itemsPerSecond].map(rounded),
    ]);
    return `${table([['', 'median ms', 'p90 ms', 'items/s'], ...rows])}\n\nInput ${result.inputShape.join('x')}, ${threads} threads, ${result.instructionSet} loops.`;
  });
}

async function run(location: string, flags: Flags): Promise<void> {
  if (isRuntimeFolder(location)) return runRuntime(location, flags);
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
  program
    .command('benchmark <path>')
    .description('time a checkpoint: plain, compiled and in ONNX Runtime; or a runtime folder')
    .option('--batch-size <n>', 'inputs in one run', count, 1)
    .option('--sequence-length <tokens>', 'for a text model (default: 128)', count)
    .option('--image-size <pixels>', "the input's side (default: the checkpoint's)", count)
    .option('--arch-key <name>', 'for a bare weights file')
    .option('--threads <n>', 'for all engines (default: every core)', count)
    .option('--seconds <n>', 'for each engine', number, 2)
    .option('--json', 'print JSON')
    .action(run);
}
