// What a search is asked for: the fastest model within a budget, or the most accurate within limits.
import { megabytes, percent } from '../common/units.js';
import type { Candidate } from './candidate.js';
import { BYTES_SHARE } from './costs.js';
import type { Settings } from './options.js';

/** Differences below these are noise: in the share kept, and as a ratio of merits. */
const SAME = { share: 0.001, merit: 1.02 };
/** A latency is measured again for the verdict, on other examples, so the search stays this far within its limit. */
export const LATENCY_ROOM = 0.92;

/** The most that a result may have. */
export interface Limits {
  bytes?: number;
  latencyMs?: number;
}

/** Mostly speed, and partly size. Only ratios of it mean anything. */
export function meritOf({ throughput, bytes }: Pick<Candidate, 'throughput' | 'bytes'>): number {
  return throughput ** (1 - BYTES_SHARE) / bytes ** BYTES_SHARE;
}

/** Such as `5 MB and 1 ms`. */
export function describeLimits({ bytes, latencyMs }: Limits): string {
  return [bytes && megabytes(bytes), latencyMs && `${latencyMs} ms`].filter(Boolean).join(' and ');
}

/** Ranks candidates. */
export class Goal {
  /** It is 0 where only limits were asked for. */
  readonly keep: number;
  readonly limits: Limits | undefined;

  constructor({ keep, limits }: Pick<Settings, 'keep' | 'limits'>) {
    this.keep = keep;
    this.limits = limits;
  }

  /** The latency that a candidate may have. */
  get mostLatencyMs(): number {
    return LATENCY_ROOM * (this.limits?.latencyMs ?? Infinity);
  }

  sizeExcessOf({ fileBytes = 0 }: Pick<Candidate, 'fileBytes'>): number {
    return fileBytes / (this.limits?.bytes ?? Infinity);
  }

  /** How many times its furthest limit a candidate is. Up to 1, it is within all. */
  excessOf(candidate: Pick<Candidate, 'fileBytes' | 'latencyMs'>): number {
    return Math.max(this.sizeExcessOf(candidate), (candidate.latencyMs ?? 0) / this.mostLatencyMs);
  }

  /** True if it could be the result. With limits there is always one, and the verdict says what it lacks. */
  admits({ meetsBudget }: Candidate): boolean {
    return meetsBudget || this.limits !== undefined;
  }

  /** True if `one` would be a better result than `other`. */
  prefers(one: Candidate, other: Candidate): boolean {
    const gain = meritOf(one) / meritOf(other);
    const moreKept = one.kept.share - other.kept.share;
    if (this.limits) {
      const [own, others] = [one, other].map((candidate) => Math.max(1, this.excessOf(candidate)));
      const isAsNear =
        own === others ||
        (Math.min(own, others) > 1 && Math.abs(Math.log(own / others)) < Math.log(SAME.merit));
      if (!isAsNear) return own < others;
      if (one.meetsBudget !== other.meetsBudget) return one.meetsBudget;
      return Math.abs(moreKept) > SAME.share ? moreKept > 0 : gain > 1;
    }
    if (one.meetsBudget !== other.meetsBudget) return one.meetsBudget;
    return gain > SAME.merit || (gain > 1 / SAME.merit && moreKept > 0);
  }

  describe(metric: string): string {
    const keeps = `keeps ${percent(this.keep)} of the ${metric}`;
    if (!this.limits) return `the fastest model that ${keeps}`;
    return `the model with the best ${metric} in ${describeLimits(this.limits)}${this.keep > 0 ? `, which also ${keeps}` : ''}`;
  }
}
