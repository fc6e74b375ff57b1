// A metric, or the share of it that a model keeps, with a 95% interval.
import { range, sum } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';
import type { Scorer } from './grader.js';

/** The jackknife leaves out each of at most this many groups. */
const MOST_GROUPS = 64;
/** The normal distribution's quantile for 95%. */
const Z = 1.96;

/** A share of the original's metric, with its 95% interval. */
export interface Kept {
  share: number;
  low: number;
  high: number;
  /** The standard error. */
  error: number;
}

/** What the original keeps. */
export const ALL_KEPT: Kept = { share: 1, low: 1, high: 1, error: 0 };

/** What an interval needs to know of the items that are scored. */
export interface Sample {
  count: number;
  /** For each item, the texts or queries that it is made of. Items that share one are not independent. */
  sources?: readonly (readonly unknown[])[];
  /** The metric's best value, for one that has a best. */
  ceiling?: number;
}

/** Student's quantile for 95%, by the first terms of its expansion (Fisher, 1925). */
function studentQuantile(freedom: number): number {
  return Z + (Z ** 3 + Z) / (4 * freedom) + (5 * Z ** 5 + 16 * Z ** 3 + 3 * Z) / (96 * freedom ** 2);
}

/** Numbers the independent units, and gives each item its own: its shared sources, or else itself. */
function unitsOf({ count, sources }: Sample): { ofItem: number[][]; unitCount: number } {
  const uses = new Map<unknown, number>();
  for (const source of (sources ?? []).flatMap((own) => [...new Set(own)])) {
    uses.set(source, (uses.get(source) ?? 0) + 1);
  }
  const numbers = new Map<unknown, number>();
  const ofItem = range(count).map((item) => {
    const shared = (sources?.[item] ?? []).filter((source) => (uses.get(source) ?? 0) > 1);
    const units = shared.length > 0 ? shared : [Symbol()];
    return units.map((unit) => getOrAdd(numbers, unit, () => numbers.size));
  });
  return { ofItem, unitCount: numbers.size };
}

/** The delete-a-group jackknife: a group of units is left out with every item that touches it. */
function jackknife(sample: Sample, statistic: Scorer): { variance: number; groups: number; units: number } {
  const { ofItem, unitCount } = unitsOf(sample);
  const groups = Math.min(MOST_GROUPS, unitCount);
  const touched = range(groups).map(() => new Uint8Array(sample.count));
  for (const [item, units] of ofItem.entries()) for (const unit of units) touched[unit % groups][item] = 1;
  const items = range(sample.count);
  const values = touched
    .map((isLeftOut) => statistic(items.filter((item) => isLeftOut[item] === 0)))
    .filter(Number.isFinite);
  const centre = sum(values) / values.length;
  const variance = ((groups - 1) / groups) * sum(values.map((value) => (value - centre) ** 2));
  return { variance, groups, units: Math.min(unitCount, sample.count) };
}

/**
 * The sample's variance alone is 0 where no answer changed. So, as in Wilson's interval, the variance is the one that
 * would hold at the interval's end: `h^2 = t^2 variance + z^2 h step`, where `step` is what one wrong unit costs.
 */
function intervalOf(sample: Sample, statistic: Scorer, scale: number): Kept {
  const measured = statistic(range(sample.count));
  const share = Number.isFinite(measured) ? measured : 0;
  const { variance, groups, units } = jackknife(sample, statistic);
  const highest = (sample.ceiling ?? Infinity) / scale;
  const step = Number.isFinite(highest) ? highest / units : 0;
  const spread = studentQuantile(Math.max(1, groups - 1)) ** 2 * variance;
  const halfWidth = (Z ** 2 * step) / 2 + Math.sqrt((Z ** 2 * step) ** 2 / 4 + spread);
  return {
    share,
    low: Math.min(share, Math.max(0, share - halfWidth)),
    high: Math.max(share, Math.min(highest, share + halfWidth)),
    error: Math.sqrt(variance),
  };
}

/** Both models are scored on the same items, so that what they share cancels. */
export function estimateKept(sample: Sample, candidate: Scorer, original: Scorer): Kept {
  return intervalOf(sample, (items) => candidate(items) / original(items), original(range(sample.count)));
}

/** One model's metric. */
export function estimateMetric(sample: Sample, scorer: Scorer): { value: number; low: number; high: number } {
  const { share: value, low, high } = intervalOf(sample, scorer, 1);
  return { value, low, high };
}

/** How many examples in all would put the budget outside the interval, if the share stayed as it is. */
export function examplesToSettle({ share, low, error }: Kept, keep: number, count: number): number {
  const gap = Math.abs(share - keep);
  const halfWidth = share - low;
  const spread = Math.min(halfWidth, Z * error) ** 2;
  const step = (halfWidth ** 2 - spread) / halfWidth;
  return Math.ceil((count * (spread + gap * step)) / gap ** 2);
}

/** The mean of each item's mark. */
export function meanOf(marks: readonly number[]): Scorer {
  return (items) => items.reduce((total, item) => total + marks[item], 0) / items.length;
}
