// Byte-pair merging (Sennrich et al., 2016): of all neighbours that have a merge, the earliest merge goes first.

/** A queue's entry is a merge's rank times this, plus its position, so that the leftmost of equals comes first. */
const POSITIONS = 2 ** 30;

/** The least number first. */
class Heap {
  private readonly items: number[] = [];

  get isEmpty(): boolean {
    return this.items.length === 0;
  }

  add(item: number): void {
    const { items } = this;
    let at = items.length;
    for (; at > 0 && items[(at - 1) >> 1] > item; at = (at - 1) >> 1) items[at] = items[(at - 1) >> 1];
    items[at] = item;
  }

  takeLeast(): number {
    const { items } = this;
    const least = items[0];
    const last = items.pop() ?? least;
    let at = 0;
    for (let child = 1; child < items.length; child = 2 * at + 1) {
      if (child + 1 < items.length && items[child + 1] < items[child]) child++;
      if (items[child] >= last) break;
      items[at] = items[child];
      at = child;
    }
    if (at < items.length) items[at] = last;
    return least;
  }
}

/** A model's merges, by the two ids that they join. */
export class Merges {
  /** A hash table with open addressing, of one more than each rank. */
  private readonly slots: Int32Array;
  private readonly queue = new Heap();

  /** `triples` has the left id, the right id and their result, for each rank. */
  constructor(private readonly triples: Int32Array) {
    const count = Math.floor(triples.length / 3);
    this.slots = new Int32Array(2 ** Math.ceil(Math.log2(2 * count + 2)));
    for (let rank = 0; rank < count; rank++) {
      this.slots[this.slotOf(triples[3 * rank], triples[3 * rank + 1])] = rank + 1;
    }
  }

  private slotOf(left: number, right: number): number {
    const { slots, triples } = this;
    const mask = slots.length - 1;
    const hash = Math.imul(Math.imul(left, 0x9e3779b1) ^ right, 0x85ebca6b);
    for (let slot = (hash ^ (hash >>> 15)) & mask; ; slot = (slot + 1) & mask) {
      const at = 3 * (slots[slot] - 1);
      if (at < 0 || (triples[at] === left && triples[at + 1] === right)) return slot;
    }
  }

  private rankOf(left: number, right: number): number {
    return this.slots[this.slotOf(left, right)] - 1;
  }

  private offer(ids: number[], left: number, right: number): void {
    const rank = left >= 0 && right < ids.length ? this.rankOf(ids[left], ids[right]) : -1;
    if (rank >= 0) this.queue.add(rank * POSITIONS + left);
  }

  /** Merges in place. A merged token stands where its first part did, and its other parts become -1. */
  apply(ids: number[]): void {
    const nexts = ids.map((_, at) => at + 1);
    const previous = ids.map((_, at) => at - 1);
    for (let at = 1; at < ids.length; at++) this.offer(ids, at - 1, at);
    while (!this.queue.isEmpty) {
      const entry = this.queue.takeLeast();
      const rank = Math.floor(entry / POSITIONS);
      const left = entry - rank * POSITIONS;
      const right = nexts[left];
      const merged = this.triples[3 * rank + 2];
      // An entry is out of date once a neighbour has merged.
      const rankNow = ids[left] >= 0 && right < ids.length ? this.rankOf(ids[left], ids[right]) : -1;
      if (rankNow < 0 || this.triples[3 * rankNow + 2] !== merged) continue;
      ids[left] = merged;
      ids[right] = -1;
      nexts[left] = nexts[right];
      if (nexts[left] < ids.length) previous[nexts[left]] = left;
      this.offer(ids, previous[left], left);
      this.offer(ids, left, nexts[left]);
    }
  }
}
