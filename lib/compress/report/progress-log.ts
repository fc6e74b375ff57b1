// What compress prints while it works.
import { tell } from '../../common/errors.js';
import { formatDuration, Progress } from '../../common/progress.js';
import { megabytes, percent } from '../../common/units.js';
import { counted, tellSummary } from '../../data/summary.js';
import { describeKept } from '../../evaluation/verdict.js';
import { getNumThreads } from '../../tensor/device.js';
import type { Candidate } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import type { Distiller } from '../distiller.js';
import type { Settings } from '../options.js';
import { TECHNIQUES } from '../techniques/all.js';

const namesOf = (needsTraining: boolean): string =>
  TECHNIQUES.flatMap((technique) => (technique.needsTraining === needsTraining ? technique.name : [])).join(
    ' or ',
  );

/** Prints to stderr, or not at all. */
export class ProgressLog {
  constructor(private readonly speaks: boolean) {}

  plan(
    workload: Workload,
    { keep, seconds }: Settings,
    { usesBf16, device }: Distiller,
    notes: string[],
  ): void {
    if (!this.speaks) return;
    const { task, metric, columns, choosing, final, trainingExamples } = workload;
    const origin = workload.isHeldOut ? 'held out of the data' : 'of the validation data';
    tellSummary(
      {
        task,
        use: workload.use,
        columns,
        goal: `the fastest model that keeps ${percent(keep)} of the ${metric}, within ${formatDuration(seconds)}`,
        plan: `${namesOf(false)} first; then rounds of ${namesOf(true)}, each followed by distillation`,
        training: `${counted(trainingExamples, 'example')} and variations on them, in ${usesBf16 ? 'bfloat16' : 'float32'} on ${device === 'cpu' ? counted(getNumThreads(), 'thread') : device}`,
        judging: `${counted(choosing.length, final.documents === undefined ? 'example' : 'query')} choose the model and ${final.length.toLocaleString('en')} others judge it, ${origin}`,
      },
      notes,
    );
  }

  say(line: string): void {
    if (this.speaks) tell([line]);
  }

  candidate(candidate: Candidate, original: Candidate): void {
    const { name, kept, meetsBudget, lostClass, throughput, bytes, seconds } = candidate;
    const speed = `${(throughput / original.throughput).toFixed(1)}x as fast`;
    const fault = lostClass
      ? `, but only ${percent(lostClass.share)} of '${lostClass.name}'`
      : ', not enough';
    const verdict = meetsBudget ? '' : fault;
    this.say(
      `${formatDuration(seconds).padStart(7)}  ${name}: ${speed}, ${megabytes(bytes)}, keeps ${describeKept(kept)}${verdict}`,
    );
  }

  /** On a terminal, shows a bar for as long as `train` runs. */
  async training<Result>(
    label: string,
    seconds: number,
    train: (onStep?: (loss: number) => void) => Promise<Result>,
  ): Promise<Result> {
    if (!this.speaks || !process.stderr.isTTY) return train();
    const start = performance.now();
    const bar = new Progress(`         ${label}`, seconds);
    try {
      return await train((loss) =>
        bar.update(Math.min(seconds, (performance.now() - start) / 1000), `loss ${loss.toFixed(4)}`),
      );
    } finally {
      bar.update(seconds);
      bar.stop();
    }
  }
}
