import { present } from '../../support/objects.js';
import type { TrieTables } from '../description.js';

/** Lays tokens out as a trie. They are given by id, and an id that has none is a hole. */
export function trieOf(tokens: readonly (string | undefined)[]): TrieTables {
  const sorted = tokens.filter((token) => token !== undefined).sort();
  const labels = [0];
  const childCounts: number[] = [];
  /** By node: the run of `sorted` that starts with what it spells, and the length of that. */
  const firsts = [0];
  const ends = [sorted.length];
  const depths = [0];
  const nodeOfToken = new Map<string, number>();
  for (let node = 0; node < labels.length; node++) {
    const depth = depths[node];
    const before = labels.length;
    let at = firsts[node];
    for (; at < ends[node] && sorted[at].length === depth; at++) nodeOfToken.set(sorted[at], node);
    while (at < ends[node]) {
      const unit = sorted[at].charCodeAt(depth);
      labels.push(unit);
      firsts.push(at);
      depths.push(depth + 1);
      while (at < ends[node] && sorted[at].charCodeAt(depth) === unit) at++;
      ends.push(at);
    }
    childCounts.push(labels.length - before);
  }
  return {
    labels: Uint16Array.from(labels),
    childCounts: Uint16Array.from(childCounts),
    nodes: Int32Array.from(tokens, (token) => (token === undefined ? -1 : present(nodeOfToken.get(token)))),
  };
}
