// The result's ONNX form, which rounds otherwise than the runtime's file does, and so is measured too.
import fs from 'node:fs';
import path from 'node:path';
import { dynamicQuantizationOf } from '../../algorithms/quantization/dynamic.js';
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { InputError, messageOf } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { exportAsOnnx } from '../../deployment/onnx.js';
import type { DivisibleSet } from '../../evaluation/evaluation-set.js';
import { Evaluator } from '../../evaluation/evaluator.js';
import { batchAskedBy, batchFrom } from '../../graph/file-batch.js';
import { openRunner } from '../../inference/runner.js';
import { hasRuntime, INSTALL_RUNTIME } from '../../interchange/onnx/peer.js';
import { Session } from '../../interchange/onnx/runtime.js';
import { Conv2d } from '../../nn/convolution.js';
import type { Inputs } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { ScheduledModifierManager } from '../../schedule/manager.js';
import { cat } from '../../tensor/create.js';
import { tensorsIn } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Workload } from '../data/workload.js';
import type { Examiner } from '../examiner.js';
import type { Served } from '../served.js';
import type { CompressReport } from './report.js';
import type { Outcome } from './verdict.js';

const ONNX_FILE = 'model.onnx';
/** transformers.js asks for this one by default in a browser. */
const QUANTIZED_FILE = 'model_quantized.onnx';
const STATIC_INT8 = 'modifiers:\n  - !QuantizationModifier { weight_qconfig_kwargs: { strategy: channel } }';
const CALIBRATION_BATCHES = 4;
/** Measuring may take this share of the search's time, and always these seconds. */
const MEASURING = { share: 0.015, least: 1 };
/** The ONNX form takes about this share of the original's time. */
const USUAL_PACE = 0.5;

/** The final examples that the verdict had time for, with the original's answers. */
export interface Answered {
  set: DivisibleSet<Served>;
  before: unknown;
}

/** With `fixedBatch`, the file takes only batches of that size, as the original's did. */
interface Written {
  folder: string;
  fixedBatch?: number;
}

/** Its figures, or notes on why it has none. */
export type OnnxOutcome = Pick<CompressReport, 'onnx' | 'notes'>;

/** About how long measuring it takes, in a search of so many seconds. */
export function onnxSecondsFor({ final }: Workload, { pace }: Examiner, searchSeconds: number): number {
  return Math.min(USUAL_PACE * pace * final.work, Math.max(MEASURING.least, MEASURING.share * searchSeconds));
}

async function answersToTexts(
  set: DivisibleSet<Served>,
  { folder }: Written,
  served: Served,
  task: string,
): Promise<unknown> {
  const runner = await openRunner(folder, task, undefined, folder);
  return set.answerAll({ ...served, runner }).finally(() => runner.close());
}

async function answersToArrays(
  set: DivisibleSet<Served>,
  { folder, fixedBatch }: Written,
  served: Served,
): Promise<unknown> {
  const session = await Session.open(path.join(folder, ONNX_FILE));
  const runBatch = async (inputs: Inputs): Promise<Tensor> => {
    const named = tensorsIn(inputs).map((input, at) => [session.inputNames[at], input] as const);
    return resultsIn(await session.run(Object.fromEntries(named)))[0];
  };
  const runExport = async (inputs: Inputs): Promise<Tensor> => {
    if (fixedBatch === undefined) return runBatch(inputs);
    const count = tensorsIn(inputs)[0].size(0);
    const pieces: Tensor[] = [];
    for (let start = 0; start < count; start += fixedBatch) {
      pieces.push(await runBatch(batchFrom(inputs, start, fixedBatch)));
    }
    return cat(pieces).narrow(0, 0, count);
  };
  return set.answerAll({ ...served, runExport }).finally(() => session.close());
}

/** Convolutions need fixed scales to run in int8, which some of the data sets. */
async function calibrated(model: Module, workload: Workload): Promise<Module> {
  const copy = model.clone();
  const calibrationData = await Promise.all(
    range(CALIBRATION_BATCHES).map(async (at) => workload.batchAt(at)),
  );
  ScheduledModifierManager.fromYaml(STATIC_INT8).apply(copy, { calibrationData });
  return copy;
}

async function exportResult(
  { workload, student: { model } }: Outcome,
  folder: string,
  int8: boolean,
): Promise<Written> {
  const { sample, text } = workload;
  const isStatic = int8 && !text && model.modules().some((layer) => layer instanceof Conv2d);
  const exported = isStatic ? await calibrated(model, workload) : model;
  const write = (inputs: Inputs): Promise<unknown> =>
    exportAsOnnx(exported, folder, { sample: inputs, int8: int8 && !isStatic });
  try {
    await write(sample);
  } catch (error) {
    const fixedBatch = batchAskedBy(error);
    await write(batchFrom(sample, 0, fixedBatch));
    return { folder, fixedBatch };
  }
  if (text && int8) fs.cpSync(path.join(folder, ONNX_FILE), path.join(folder, QUANTIZED_FILE));
  return { folder };
}

async function measure(
  { workload, examiner, student }: Outcome,
  written: Written,
  answered: Answered,
  searchSeconds: number,
): Promise<CompressReport['onnx']> {
  const affordable = onnxSecondsFor(workload, examiner, searchSeconds) / examiner.pace / answered.set.work;
  const isWhole = affordable >= 0.99 * USUAL_PACE;
  const set = isWhole ? answered.set : answered.set.part(affordable / (1 + USUAL_PACE));
  const before = isWhole ? answered.before : await set.answerAll(examiner.original);
  const answer = workload.text ? answersToTexts : answersToArrays;
  const after = await answer(set, written, { model: student.model, steps: [], bytes: 0 }, workload.task);
  return {
    kept: new Evaluator(set.graderOf(before), before).keptBy(after),
    examples: set.length,
    bytes: fs.statSync(path.join(written.folder, ONNX_FILE)).size,
  };
}

/** If it cannot be written, the result stands without it. */
export async function writeOnnx(
  outcome: Outcome,
  folder: string,
  answered: Answered,
  searchSeconds: number,
): Promise<OnnxOutcome> {
  const int8 = dynamicQuantizationOf(outcome.student.model) !== undefined;
  let written: Written;
  try {
    written = await exportResult(outcome, folder, int8);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    fs.rmSync(folder, { recursive: true, force: true });
    return { notes: [`there is no ONNX file: ${messageOf(error).replace(/\.$/, '')}`] };
  }
  if (!int8) return { notes: [] };
  if (!(await hasRuntime())) {
    return {
      notes: [
        `the ONNX file was not measured. For that, run \`${INSTALL_RUNTIME}\` and then the same command`,
      ],
    };
  }
  return { onnx: await measure(outcome, written, answered, searchSeconds), notes: [] };
}
