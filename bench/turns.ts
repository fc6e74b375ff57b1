import { setTimeout as sleep } from 'node:timers/promises';
import type { Turns } from './figures.js';

/** How often each side is timed, after one turn to warm it up. */
export const TURNS = 5;
/** Idle threads spin for a while, and must not do so in another side's turn. */
const SETTLE_MILLISECONDS = 150;

/** One side of a comparison. `time` answers in seconds. */
export interface Side {
  time(): Promise<number>;
  stop(): void;
}

/** Work in this process. */
export function inProcess(work: () => unknown): Side {
  return {
    async time() {
      const start = performance.now();
      await work();
      return (performance.now() - start) / 1000;
    },
    stop: () => undefined,
  };
}

/** Times each side once, and then again, so that all meet the machine's slow spells alike. */
export async function timeInTurns(sides: Side[], turns: number = TURNS): Promise<Turns[]> {
  const times = sides.map((): number[] => []);
  try {
    for (let turn = 0; turn <= turns; turn++) {
      for (const [index, side] of sides.entries()) {
        await sleep(SETTLE_MILLISECONDS);
        times[index].push(await side.time());
      }
    }
  } finally {
    for (const side of sides) side.stop();
  }
  return times.map((seconds) => seconds.slice(1));
}

/** Starts a peer when it is first timed, so that two never write one file at once. */
export function lazily(start: () => Side): Side {
  let side: Side | undefined;
  return {
    time() {
      side ??= start();
      return side.time();
    },
    stop: () => side?.stop(),
  };
}
