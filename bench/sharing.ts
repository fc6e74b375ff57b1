// How much longer a training takes when another runs on the same cores.
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { duration, speedUp } from './figures.js';
import type { Table } from './table.js';

const JOB = fileURLToPath(new URL('training-job.js', import.meta.url));
const TURNS = 3;

/** The seconds of the slowest of `count` trainings that start together. */
async function timeTogether(count: number): Promise<number> {
  const jobs = Array.from({ length: count }, () =>
    spawn(process.execPath, [JOB], { stdio: ['pipe', 'pipe', 'inherit'] }),
  );
  const outputs = jobs.map(({ stdout }) => createInterface({ input: stdout })[Symbol.asyncIterator]());
  const nextLines = (): Promise<IteratorResult<string>[]> =>
    Promise.all(outputs.map((lines) => lines.next()));
  await nextLines();
  for (const { stdin } of jobs) stdin.end('\n');
  return Math.max(...(await nextLines()).map(({ value }) => Number(value)));
}

/** One training alone, and two at once. */
export const sharingTable: Table = {
  columns: ['Work', 'Alone:', 'Two at once:', 'Slower by:'],
  peers: [],
  async *rows() {
    const alone: number[] = [];
    const together: number[] = [];
    for (let turn = 0; turn < TURNS; turn++) {
      alone.push(await timeTogether(1));
      together.push(await timeTogether(2));
    }
    yield ['40 steps of a BERT classifier', duration(alone), duration(together), speedUp(alone, together)];
  },
};
