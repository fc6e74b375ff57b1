import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, warn } from '../common/errors.js';
import { product } from '../common/numbers.js';
import { compile } from '../compiler/compiled-model.js';
import type { CompiledLayer } from '../compiler/sections.js';
import { leavesOf } from '../graph/graph.js';
import { ModuleExporter } from '../interchange/onnx/exporter.js';
import { hasRuntime, INSTALL_RUNTIME } from '../interchange/onnx/peer.js';
import { Session } from '../interchange/onnx/runtime.js';
import type { SampleSizes } from '../models/sample-inputs.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { openStoredModel } from '../runtime/format/open.js';
import { isForText, type Signature } from '../runtime/format/signature.js';
import type { ShapedArray } from '../runtime/model-inputs.js';
import { Model } from '../runtime/model.js';
import { discarding } from '../tensor/scope.js';
import { isTensor } from '../tensor/tensor.js';

/** One engine's speed. */
export interface Timing {
  engine: string;
  /** The median and the 90th percentile of a batch's time. */
  latencyMs: number;
  p90Ms: number;
  itemsPerSecond: number;
  runs: number;
}

const TURNS = 3;
/** One engine's idle threads spin for a while, and would slow the next. */
const SETTLE_MILLISECONDS = 30;

async function openExport(model: Module, inputs: Inputs, folder: string): Promise<Session | undefined> {
  if (!(await hasRuntime())) {
    warn(`To time ONNX Runtime too, run \`${INSTALL_RUNTIME}\`.`);
    return undefined;
  }
  try {
    return await Session.open(
      (await new ModuleExporter(model, folder).exportOnnx(inputs, { dynamicAxes: {}, check: false })).path,
    );
  } catch (error) {
    warn(`ONNX Runtime is left out: ${messageOf(error)}`);
    return undefined;
  }
}

async function timeInTurns(
  engines: [string, () => unknown][],
  batchSize: number,
  seconds: number,
): Promise<Timing[]> {
  const samples = engines.map((): number[] => []);
  for (let turn = 0; turn < TURNS; turn++) {
    for (const [index, [, run]] of engines.entries()) {
      await sleep(SETTLE_MILLISECONDS);
      const end = performance.now() + (1000 * seconds) / TURNS;
      do {
        const start = performance.now();
        await run();
        samples[index].push(performance.now() - start);
      } while (performance.now() < end);
    }
  }
  return engines.map(([engine], index): Timing => {
    const sorted = samples[index].sort((a, b) => a - b);
    const latencyMs = sorted[Math.floor(0.5 * sorted.length)];
    const p90Ms = sorted[Math.floor(0.9 * sorted.length)];
    return { engine, latencyMs, p90Ms, itemsPerSecond: (1000 * batchSize) / latencyMs, runs: sorted.length };
  });
}

/** Times the plain model, the compiled one and its export, in turns, for about `seconds` each. */
export async function benchmark(
  model: Module,
  inputs: Inputs,
  seconds: number,
): Promise<{ timings: Timing[]; layers: readonly CompiledLayer[] }> {
  const tensors = leavesOf(inputs, isTensor).map(([, tensor]) => tensor);
  const compiled = compile(model);
  const engines: [string, () => unknown][] = [
    ['plain', () => discarding(() => runModel(model, inputs))],
    ['compiled', () => discarding(() => compiled.forward(inputs))],
  ];
  for (const [, run] of engines) run();
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-'));
  const session = await openExport(model, inputs, folder).finally(() =>
    fs.rmSync(folder, { recursive: true }),
  );
  if (session) {
    const feeds = Object.fromEntries(session.inputNames.map((name, index) => [name, tensors[index]]));
    engines.push(['ONNX Runtime', () => session.run(feeds)]);
    await session.run(feeds);
  }

  const timings = await timeInTurns(engines, tensors[0].size(0), seconds);
  await session?.close();
  return { timings, layers: compiled.layers };
}

/** Sequences have 128 tokens by default, if the model takes so many. */
function inputsFor(
  signature: Signature,
  { batchSize = 1, sequenceLength }: SampleSizes,
): Record<string, ShapedArray> {
  const shapes = isForText(signature)
    ? [{ name: 'input_ids', shape: [sequenceLength ?? Math.min(128, signature.max_tokens)] }]
    : signature.inputs;
  return Object.fromEntries(
    shapes.map(({ name, shape }) => {
      const data = new Float32Array(batchSize * product(shape)).map((_, at) => at % 8);
      return [name, { data, shape: [batchSize, ...shape] }];
    }),
  );
}

/** Times `predict` on these inputs: each in a call of its own, and all in one. */
export async function benchmarkInputs(
  predict: (inputs: unknown[]) => Promise<unknown>,
  inputs: unknown[],
  seconds: number,
): Promise<Timing[]> {
  await predict(inputs);
  let calls = 0;
  const predictNext = (): Promise<unknown> => predict([inputs[calls++ % inputs.length]]);
  return [
    ...(await timeInTurns([['one at a time', predictNext]], 1, seconds)),
    ...(await timeInTurns([['in bulk', () => predict(inputs)]], inputs.length, seconds)),
  ];
}

/** Times a runtime folder. */
export async function benchmarkRuntime(
  folder: string,
  sizes: SampleSizes,
  threads: number,
  seconds: number,
): Promise<{ timings: Timing[]; inputShape: number[]; instructionSet: string }> {
  const model = await Model.load(folder, { threads });
  try {
    const inputs = inputsFor((await openStoredModel(folder)).signature, sizes);
    const shape = [...Object.values(inputs)[0].shape];
    await model.run(inputs);
    const timings = await timeInTurns([['runtime', () => model.run(inputs)]], shape[0], seconds);
    return { timings, inputShape: shape, instructionSet: model.instructionSet };
  } finally {
    await model.close();
  }
}
