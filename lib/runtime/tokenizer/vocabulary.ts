import { range } from '../support/numbers.js';
import { charactersOf } from './aligned-text.js';
import type { TrieTables } from './description.js';

/** Among so few children, looking at each is quicker than halving. */
const FEW_CHILDREN = 8;

/** Where every spelling starts. */
export const ROOT = 0;

/** The tokens of a model, as a trie. A node, or an id, of -1 is none. */
export class Vocabulary {
  readonly size: number;
  private readonly labels: Uint16Array;
  private readonly nodes: Int32Array;
  /** By node. Its children lie from its own entry to the next one's. */
  private readonly firstChildren: Int32Array;
  /** By node: one more than its id. */
  private readonly ids: Int32Array;
  /** By unit: the root's child, or 0. The root has the most, and is asked most often. */
  private readonly firstNodes = new Int32Array(0x10000);

  constructor({ labels, childCounts, nodes }: TrieTables) {
    const firstChildren = new Int32Array(labels.length + 1);
    firstChildren[ROOT] = 1;
    for (let node = 0; node < labels.length; node++) {
      if (firstChildren[node] <= node) throw new Error('its vocabulary is no tree');
      firstChildren[node + 1] = firstChildren[node] + childCounts[node];
    }
    if (firstChildren[labels.length] !== labels.length) throw new Error('its vocabulary is no tree');
    const ids = new Int32Array(labels.length);
    for (let id = 0; id < nodes.length; id++) if (nodes[id] >= 0) ids[nodes[id]] = id + 1;
    for (let node = 1; node < firstChildren[1]; node++) this.firstNodes[labels[node]] = node;
    this.size = nodes.length;
    this.labels = labels;
    this.nodes = nodes;
    this.firstChildren = firstChildren;
    this.ids = ids;
  }

  private childByUnit(node: number, unit: number): number {
    if (node === ROOT) return this.firstNodes[unit] || -1;
    const { labels } = this;
    let low = this.firstChildren[node];
    let high = this.firstChildren[node + 1];
    while (high - low > FEW_CHILDREN) {
      const middle = (low + high) >> 1;
      if (labels[middle] <= unit) low = middle;
      else high = middle;
    }
    for (; low < high; low++) if (labels[low] === unit) return low;
    return -1;
  }

  /** The node that spells one more character. */
  child(node: number, char: number): number {
    if (char <= 0xffff) return this.childByUnit(node, char);
    const half = this.childByUnit(node, 0xd7c0 + (char >> 10));
    return half < 0 ? -1 : this.childByUnit(half, 0xdc00 + (char & 0x3ff));
  }

  /** The node that spells these characters. */
  nodeOf(chars: ArrayLike<number>, start: number = 0, end: number = chars.length): number {
    let node = ROOT;
    for (let at = start; at < end && node >= 0; at++) node = this.child(node, chars[at]);
    return node;
  }

  idAt(node: number): number {
    return node < 0 ? -1 : this.ids[node] - 1;
  }

  idOf(token: string): number {
    return this.idAt(this.nodeOf(charactersOf(token)));
  }

  private parentOf(node: number): number {
    let low = ROOT;
    let high = node;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (this.firstChildren[middle] <= node) low = middle;
      else high = middle;
    }
    return low;
  }

  tokenOf(id: number): string | undefined {
    if (!(this.nodes[id] >= 0 && this.nodes[id] < this.labels.length)) return undefined;
    let token = '';
    for (let node = this.nodes[id]; node !== ROOT; node = this.parentOf(node)) {
      token = String.fromCharCode(this.labels[node]) + token;
    }
    return token;
  }

  /** By byte: the id of its token, such as `<0x0A>`. */
  byteIds(): number[] {
    return range(256).map((byte) => this.idOf(`<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`));
  }
}
