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
import { Goal } from '../goal.js';
import type { Settings } from '../options.js';
import { isScouted } from '../scouting.js';

function planFor(workload: Workload, settings: Settings): string {
  const cascades = workload.text?.decides && settings.cascade !== false ? ', alone and in a cascade' : '';
  const tiny = isScouted({ workload, goal: new Goal(settings) }) ? `then tiny students${cascades}; ` : '';
  return `rounding first; ${tiny}then rounds of shrinking, each followed by distillation`;
}

/** Prints to stderr, or not at all. */
export class ProgressLog {
  constructor(private readonly speaks: boolean) {}

  plan(workload: Workload, settings: Settings, { usesBf16, device }: Distiller, notes: string[]): void {
    if (!this.speaks) return;
    const { task, metric, columns, choosing, final, trainingExamples } = workload;
    const origin = workload.isHeldOut ? 'held out of the data' : 'of the validation data';
    tellSummary(
      {
        task,
        use: workload.use,
        columns,
        goal: `${new Goal(settings).describe(metric)}, within ${formatDuration(settings.seconds)}`,
        plan: planFor(workload, settings),
        training: `${counted(trainingExamples, 'example')} and variations on them, in ${usesBf16 ? 'bfloat16' : 'float32'} on ${device === 'cpu' ? counted(getNumThreads(), 'thread') : device}`,
        judging: `${counted(choosing.length, final.documents === undefined ? 'example' : 'query')} choose the model and ${final.length.toLocaleString('en')} others judge it, ${origin}`,
      },
      notes,
    );
  }

  say(line: string): void {
    if (this.speaks) tell([line]);
  }

  candidate(candidate: Candidate, original: Candidate, goal: Goal): void {
    const {
      name,
      kept,
      meetsBudget,
      lostClass,
      foreignCosine,
      throughput,
      latencyMs,
      bytes,
      fileBytes = bytes,
      seconds,
    } = candidate;
    const figures = [
      `${(throughput / original.throughput).toFixed(1)}x as fast`,
      ...(latencyMs === undefined ? [] : [`${latencyMs.toPrecision(2)} ms`]),
      megabytes(fileBytes),
      ...(foreignCosine === undefined ? [] : [`cosine ${foreignCosine.toFixed(3)} in other languages`]),
      `keeps ${describeKept(kept)}`,
    ];
    if (goal.excessOf(candidate) > 1) {
      figures.push('over the limit');
    } else if (lostClass && !meetsBudget) {
      figures.push(`but only ${percent(lostClass.share)} of '${lostClass.name}'`);
    } else if (!meetsBudget) {
      figures.push('not enough');
    }
    this.say(`${formatDuration(seconds).padStart(7)}  ${name}: ${figures.join(', ')}`);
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
