import { setTimeout as sleep } from 'node:timers/promises';

/** How often each side is timed, after one turn to warm it up. */
export const TURNS = 5;
/** Idle threads spin for a while, and must not do so in another side's turn. */
const SETTLE_MILLISECONDS = 150;

/** One side of a comparison. `time` answers in seconds. */
export interface Side {
  time(): Promise<number>;
  stop(): void;
}

/** Each side's median seconds. */
export async function timeInTurns(sides: Side[], turns: number = TURNS): Promise<number[]> {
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
  return times.map((seconds) => seconds.slice(1).toSorted((a, b) => a - b)[turns >> 1]);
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
