import { product } from '../common/numbers.js';
import { CaptureError, describeScope, type Node, type Value, Varying } from './graph.js';

/** One dimension of a value. */
export interface Axis {
  value: Value;
  axis: number;
}

/** `factor * (the product of some axes' lengths) + offset`, up to `most`. */
export interface SizeFormula {
  axes: Axis[];
  factor: number;
  offset: number;
  most?: number;
}

/** Explains numbers that varied between runs by the shapes of the values computed so far. */
export class SizeSolver {
  /** The first axis seen with each pattern of lengths. */
  private readonly axes = new Map<string, Axis & { samples: readonly number[] }>();

  add(value: Value): void {
    value.dims.forEach((dim, axis) => {
      if (dim instanceof Varying && !this.axes.has(String(dim.samples))) {
        this.axes.set(String(dim.samples), { value, axis, samples: dim.samples });
      }
    });
  }

  solve({ samples }: Varying, node: Node): SizeFormula {
    const same = this.axes.get(String(samples));
    if (same) return { axes: [same], factor: 1, offset: 0 };
    const most = Math.max(...samples);
    const capped = [...this.axes.values()].find(({ samples: lengths }) =>
      lengths.every((length, run) => Math.min(length, most) === samples[run]),
    );
    const singles = [...this.axes.values()].map((axis) => [axis]);
    const pairs = singles.flatMap(([first], index) =>
      singles.slice(index).map(([second]) => [first, second]),
    );
    const triples = pairs.flatMap((pair) => singles.slice(0, 4).map(([third]) => [...pair, third]));
    for (const axes of [...singles, ...pairs, ...triples]) {
      const lengths = samples.map((_, run) => product(axes.map((axis) => axis.samples[run])));
      const other = lengths.findIndex((length) => length !== lengths[0]);
      const factor = (samples[other] - samples[0]) / (lengths[other] - lengths[0]);
      const offset = samples[0] - factor * lengths[0];
      const fits =
        Number.isInteger(factor) && lengths.every((length, run) => factor * length + offset === samples[run]);
      if (fits && Number.isInteger(offset) && (axes.length === 1 || offset === 0)) {
        return { axes, factor, offset };
      }
    }
    if (capped) return { axes: [capped], factor: 1, offset: 0, most };
    throw new CaptureError(
      `${node.kind} in ${describeScope(node.scope)} takes a number that depends on the input's size, but is no product of sizes. ` +
        'Compute it with tensor operations, or leave that axis out of dynamicAxes.',
    );
  }
}
