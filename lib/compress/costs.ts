// What each layer costs its users: mostly its measured time, and partly its bytes.
import { range, sum } from '../common/numbers.js';
import type { Workload } from './data/workload.js';
import type { Served } from './served.js';

/** How much size counts, beside speed. */
export const BYTES_SHARE = 0.35;
/** A slow model is run less often: its steps are long enough to be timed well. */
const PROFILE = { runs: 5, milliseconds: 400 };

/** Each step's time and bytes. */
export class Costs {
  private constructor(
    private readonly served: Served,
    private readonly seconds: number[],
  ) {}

  /** Of several runs, each step's quickest is the least disturbed. */
  static async measure(workload: Workload, served: Served): Promise<Costs> {
    const runs: number[][] = [];
    const end = performance.now() + PROFILE.milliseconds;
    do runs.push(await workload.timeSteps(served));
    while (runs.length < PROFILE.runs && performance.now() < end);
    return new Costs(
      served,
      range(served.steps.length).map((step) => Math.min(...runs.map((run) => run[step]))),
    );
  }

  private total(counts: (step: Served['steps'][number]) => boolean): Cost {
    const steps = range(this.seconds.length).filter((step) => counts(this.served.steps[step]));
    return {
      seconds: sum(steps.map((step) => this.seconds[step])),
      bytes: sum(steps.map((step) => this.served.steps[step].bytes)),
    };
  }

  ofLayer(name: string): Cost {
    return this.total(({ layer, growsWithLayer }) => layer === name && growsWithLayer);
  }

  ofBlock(name: string): Cost {
    return this.total(({ layer }) => layer.startsWith(`${name}.`));
  }

  get whole(): Cost {
    return this.total(() => true);
  }

  /** As a share of the whole model's. Bytes are set against those of its products, since tables cannot be thinned. */
  priceOf({ seconds, bytes }: Cost): number {
    const products = this.total(({ isInt8 }) => isInt8).bytes || this.whole.bytes;
    return ((1 - BYTES_SHARE) * seconds) / this.whole.seconds + (BYTES_SHARE * bytes) / products;
  }

  /** The layers that run in int8. */
  get int8Layers(): string[] {
    return [...new Set(this.served.steps.filter(({ isInt8 }) => isInt8).map(({ layer }) => layer))];
  }
}

/** Of some of a model's steps. */
export interface Cost {
  seconds: number;
  bytes: number;
}
