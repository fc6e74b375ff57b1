// How much longer a training takes when another runs on the same cores.
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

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

/** Prints the median of a few turns. */
export async function benchSharing(): Promise<void> {
  const ratios: number[] = [];
  for (let turn = 0; turn < TURNS; turn++) ratios.push((await timeTogether(2)) / (await timeTogether(1)));
  const ratio = ratios.sort((a, b) => a - b)[TURNS >> 1];
  console.log(`\nTwo trainings at once each take ${ratio.toFixed(2)}x as long as one alone.`);
}
