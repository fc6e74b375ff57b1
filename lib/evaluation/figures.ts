import os from 'node:os';
import { megabytes, percent } from '../common/units.js';
import { usableCores } from '../runtime/hosts/node-cores.js';

/** One model's figures. */
export interface Figures {
  metric: number;
  /** The median for one example alone. A language model's speeds are libtorch's, and say nothing of llama.cpp's. */
  latencyMs: number;
  /** Examples a second, when they come together. */
  throughput: number;
  /** Of a checkpoint's weights; of the runtime's one file, which is all that serving needs. */
  bytes: number;
}

/** Where figures were measured. */
export interface Machine {
  cpu: string;
  threads: number;
  engine: 'runtime' | 'libtorch';
}

/** This machine. */
export function machineWith(engine: Machine['engine']): Machine {
  return { cpu: os.cpus().at(0)?.model ?? os.arch(), threads: usableCores(), engine };
}

const times = (ratio: number): string => `${ratio.toFixed(1)}x`;

/** A model's speeds and size, as text. */
export function describeFigures({
  latencyMs,
  throughput,
  bytes,
}: Figures): Record<'latency' | 'throughput' | 'size', string> {
  return {
    latency: `${latencyMs.toFixed(latencyMs < 1 ? 3 : 2)} ms`,
    throughput: `${throughput.toLocaleString('en', { maximumFractionDigits: throughput < 10 ? 1 : 0 })}/s`,
    size: megabytes(bytes),
  };
}

/** Two models side by side: a row for the metric, the latency, the throughput and the size. */
export function figureRows(metric: string, original: Figures, result: Figures, kept: number): string[][] {
  const [before, after] = [original, result].map(describeFigures);
  return [
    [metric, original.metric.toFixed(4), result.metric.toFixed(4), `${percent(kept)} kept`],
    ['latency', before.latency, after.latency, `${times(original.latencyMs / result.latencyMs)} as fast`],
    [
      'throughput',
      before.throughput,
      after.throughput,
      `${times(result.throughput / original.throughput)} as fast`,
    ],
    ['size', before.size, after.size, `${times(original.bytes / result.bytes)} smaller`],
  ];
}
