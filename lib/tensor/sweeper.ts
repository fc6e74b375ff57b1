// Frees the tensors that no scope owns. Finalizers wait for the event loop, which a training loop
// may never reach, so the addon holds weak references and we collect garbage as their bytes grow.
import v8 from 'node:v8';
import vm from 'node:vm';
import { type Handle, native } from './native.js';

const MEGABYTE = 2 ** 20;
const MINOR_INTERVAL = 64 * MEGABYTE;
const MAJOR_INTERVAL = 128 * MEGABYTE;

type Collector = (options?: { type: 'minor' }) => void;

let collector: Collector | undefined;
let nextMinorAt = MINOR_INTERVAL;
let nextMajorAt = MAJOR_INTERVAL;

function collect(options?: { type: 'minor' }): number {
  if (!collector) {
    v8.setFlagsFromString('--expose-gc');
    collector = vm.runInNewContext('gc') as Collector;
  }
  if (options) collector(options);
  else collector();
  return native().sweep();
}

/** Frees every unreachable tensor, and returns the bytes of the watched ones that remain. */
export function sweepAll(): number {
  const survivors = collect();
  nextMinorAt = survivors + MINOR_INTERVAL;
  nextMajorAt = survivors + Math.max(MAJOR_INTERVAL, survivors / 4);
  return survivors;
}

/** Frees the tensor some time after `owner` becomes unreachable. */
export function freeWithOwner(handle: Handle, owner: object): void {
  if (native().watch(handle, owner) < nextMinorAt) return;
  // A minor collection is some twenty times cheaper, and finds most temporaries.
  const survivors = collect({ type: 'minor' });
  if (survivors >= nextMajorAt) sweepAll();
  else nextMinorAt = survivors + MINOR_INTERVAL;
}
