// The verdict in words, for the terminal and for the page.
import { kilobytes, percent } from '../../common/units.js';
import { counted } from '../../data/summary.js';
import type { Kept } from '../../evaluation/estimate.js';
import type { CompressReport } from './report.js';

const times = (ratio: number): string => `${ratio.toFixed(1)}x`;

/** The original and the result, with a row of headings. */
export function comparisonRows({ metric, original, result, kept, tensorTypes }: CompressReport): string[][] {
  const both = (show: (figures: CompressReport['original']) => string): string[] => [
    show(original),
    show(result),
  ];
  const speeds = [
    [
      'latency',
      ...both((own) => `${own.latencyMs.toFixed(own.latencyMs < 1 ? 3 : 2)} ms`),
      `${times(original.latencyMs / result.latencyMs)} as fast`,
    ],
    [
      'throughput',
      ...both((own) => `${Math.round(own.throughput).toLocaleString('en')}/s`),
      `${times(result.throughput / original.throughput)} as fast`,
    ],
  ];
  return [
    ['', 'original', 'result', ''],
    [metric, ...both((own) => own.metric.toFixed(4)), `${percent(kept.share)} kept`],
    ...(tensorTypes ? [] : speeds),
    ['size', ...both((own) => kilobytes(own.bytes)), `${times(original.bytes / result.bytes)} smaller`],
  ];
}

function budgetSentence({ keep, kept, isOriginal, meetsBudget, examples, finished }: CompressReport): string {
  const budget = percent(keep);
  if (isOriginal) {
    return `Nothing smaller kept ${budget}${finished ? '' : ' so far'}, so the result is the original. Lower --keep, or give more time or data.`;
  }
  const found = `On ${counted(examples.final, 'example')} that neither trained nor chose it, the result keeps ${describeKept(kept)}`;
  if (kept.low >= keep) return `${found}: the budget of ${budget} is met.`;
  if (meetsBudget) {
    return `${found}: the budget of ${budget} is met, though more examples would be needed to be sure.`;
  }
  if (kept.high >= keep) {
    return `${found}. That is below the budget of ${budget}, which it met on the examples that chose it; the gap is within the noise.`;
  }
  return `${found}. That misses the budget of ${budget}, which it met on the examples that chose it. Run again with a higher --keep.`;
}

/** What the figures mean. */
export function verdictSentences(report: CompressReport): string[] {
  const { cpu, threads, engine } = report.machine;
  if (report.tensorTypes) {
    return [
      budgetSentence(report),
      "The share kept is the original's perplexity over the result's. The original's size is in float32. Run model.gguf with node-llama-cpp.",
    ];
  }
  const where = engine === 'runtime' ? "sparsetorch's runtime" : 'libtorch';
  return [
    budgetSentence(report),
    `The interval is at 95%. Both models ran in ${where}, on ${counted(threads, 'thread')} of ${cpu}.`,
  ];
}

/** Such as `99.2% (98.1% to 100.3%)`. */
export function describeKept({ share, low, high }: Kept): string {
  return `${percent(share)} (${percent(low)} to ${percent(high)})`;
}
