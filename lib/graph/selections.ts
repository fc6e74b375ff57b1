// How many elements a mask selects changes with the input, though a resized sample would not show it. So each extra
// run of a capture cuts every selection short, by an amount that tells it from the others.
import { uniformStream } from '../common/numbers.js';
import type { Tensor } from '../tensor/tensor.js';
import { CaptureError, describeScope, type Node, type Value } from './graph.js';
import type { Selection } from './operators/traits.js';

/** For each run, the share that it keeps. */
const SELECTED_SHARES = [1, 0.6, 0.3, 0.1];

/** A sample's selection is too small to be cut short. */
export class TooFewSelectedError extends CaptureError {}

const isSameCall = (a: Node, b: Node): boolean =>
  a.operator === b.operator && a.args.every((arg, at) => arg === b.args[at]);

/** The selections of one run. */
export class Selections {
  private readonly selectors = new Set<Value>();
  /** Each mask that was cut short, with the node that made it. */
  private readonly masks: { maker: Node | undefined; tensor: Tensor }[] = [];

  constructor(
    private readonly run: number,
    private readonly nodes: readonly Node[],
  ) {}

  /** Cuts a selection's result short. `mask` is the tensor that it was made by, if that has a flag for each element. */
  shorten(result: Tensor, { by, dim }: Selection, mask: Tensor | undefined, scope: string): void {
    if (this.run === 0 || this.selectors.has(by)) return;
    const count = result.size(dim);
    const jitter = uniformStream(this.run, this.selectors.size)();
    const kept = Math.max(
      Math.min(1, count),
      Math.round(count * SELECTED_SHARES[this.run] * (1 + jitter / 2)),
    );
    if (kept === count && this.run === SELECTED_SHARES.length - 1) {
      throw new TooFewSelectedError(
        `${describeScope(scope)} selects elements by their values, and this sample gives it ${count}. Pass a real input, in which it finds several.`,
      );
    }
    this.selectors.add(by);
    result.become(result.narrow(dim, 0, kept));
    if (!mask) return;
    // The mask may serve again, and must then select as many.
    mask.become(mask.maskedFill(mask.ne(0).flatten().cumsum(0).reshape(mask.shape).gt(kept), 0));
    this.masks.push({
      maker: this.nodes.findLast(({ outputs }) => outputs.includes(by)),
      tensor: mask.clone().keep(),
    });
  }

  /** A mask that is computed a second time, as in `x[x < 0] = -x[x < 0]`, is cut as the first was. */
  follow(node: Node, result: Tensor): void {
    const first = this.masks.find(({ maker }) => maker && isSameCall(maker, node));
    if (!first) return;
    result.become(first.tensor.clone());
    this.selectors.add(node.outputs[0]);
  }
}
