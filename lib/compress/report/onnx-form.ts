// The result's ONNX form, which rounds otherwise than the runtime's file does, and so is measured too.
import fs from 'node:fs';
import path from 'node:path';
import { dynamicQuantizationOf } from '../../algorithms/quantization/dynamic.js';
import { InputError, messageOf } from '../../common/errors.js';
import { exportAsOnnx } from '../../deployment/onnx.js';
import type { DivisibleSet } from '../../evaluation/evaluation-set.js';
import { Evaluator } from '../../evaluation/evaluator.js';
import { openRunner } from '../../inference/runner.js';
import { hasRuntime, INSTALL_RUNTIME } from '../../interchange/onnx/peer.js';
import type { Workload } from '../data/workload.js';
import type { Examiner } from '../examiner.js';
import type { Served } from '../served.js';
import type { CompressReport } from './report.js';
import type { Outcome } from './verdict.js';

/** Measuring may take this share of the search's time, and always these seconds. */
const MEASURING = { share: 0.015, least: 1 };
/** The ONNX form takes about this share of the original's time. */
const USUAL_PACE = 0.5;

/** The final examples that the verdict had time for, with the original's answers. */
export interface Answered {
  set: DivisibleSet<Served>;
  before: unknown;
}

/** Its figures, or notes on why it has none. */
export type OnnxOutcome = Pick<CompressReport, 'onnx' | 'notes'>;

/** About how long measuring it takes, in a search of so many seconds. */
export function onnxSecondsFor({ final }: Workload, { pace }: Examiner, searchSeconds: number): number {
  return Math.min(USUAL_PACE * pace * final.work, Math.max(MEASURING.least, MEASURING.share * searchSeconds));
}

async function measure(
  { workload, examiner, student }: Outcome,
  folder: string,
  answered: Answered,
  searchSeconds: number,
): Promise<CompressReport['onnx']> {
  const affordable = onnxSecondsFor(workload, examiner, searchSeconds) / examiner.pace / answered.set.work;
  const isWhole = affordable >= 0.99 * USUAL_PACE;
  const set = isWhole ? answered.set : answered.set.part(affordable / (1 + USUAL_PACE));
  const before = isWhole ? answered.before : await set.answerAll(examiner.original);
  const runner = await openRunner(folder, workload.task, undefined, folder);
  const after = await set
    .answerAll({ model: student.model, runner, steps: [], bytes: 0 })
    .finally(() => runner.close());
  return {
    kept: new Evaluator(set.graderOf(before), before).keptBy(after),
    examples: set.length,
    bytes: fs.statSync(path.join(folder, 'model.onnx')).size,
  };
}

/** If it cannot be written, the result stands without it. */
export async function writeOnnx(
  outcome: Outcome,
  folder: string,
  answered: Answered,
  searchSeconds: number,
): Promise<OnnxOutcome> {
  const { sample, text } = outcome.workload;
  const { model } = outcome.student;
  const int8 = text !== undefined && dynamicQuantizationOf(model) !== undefined;
  try {
    await exportAsOnnx(model, folder, { sample, int8 });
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
  return { onnx: await measure(outcome, folder, answered, searchSeconds), notes: [] };
}
