// Long work on the main thread, in turns with whatever else the program has to do.
import { host } from '../hosts/current.js';

const TURN_MILLISECONDS = 1.5;
/** So many items are waited for together, where converting one gives a promise. */
const ITEMS_AT_ONCE = 16;

/** Gives a function to call between pieces of work. Now and then it gives a promise, to wait for while others have a turn. */
export function takingTurns(signal?: AbortSignal): () => Promise<void> | undefined {
  let turnStart = performance.now();
  const pause = async (): Promise<void> => {
    await host.yieldToEventLoop();
    signal?.throwIfAborted();
    turnStart = performance.now();
  };
  return () => (performance.now() - turnStart > TURN_MILLISECONDS ? pause() : undefined);
}

/** Maps items without keeping the main thread for long, and stops when the signal fires. */
export async function mapInTurns<From, To>(
  items: readonly From[],
  convert: (item: From) => To | Promise<To>,
  signal?: AbortSignal,
): Promise<To[]> {
  const results: To[] = [];
  const pause = takingTurns(signal);
  // A promise for each item would cost more than a tiny model's answer.
  let promised: (To | Promise<To>)[] = [];
  for (let at = 0; at < items.length; at++) {
    const isLast = at === items.length - 1;
    try {
      const result = convert(items[at]);
      if (result instanceof Promise || promised.length > 0) promised.push(result);
      else results.push(result);
    } catch (error) {
      await Promise.allSettled(promised);
      throw error;
    }
    const turn = isLast ? undefined : pause();
    if (turn || promised.length >= (isLast ? 1 : ITEMS_AT_ONCE)) {
      const [done] = await Promise.all([Promise.all(promised), turn]);
      results.push(...done);
      promised = [];
    }
  }
  return results;
}
