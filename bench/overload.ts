// `serve` at twice the load that it can bear, with oversized, malformed and dropped requests among it.
import assert from 'node:assert';
import fs from 'node:fs';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { median, quantile, rounded } from './figures.js';
import { type Server, startServer } from './http.js';

const TEXTS_IN_A_REQUEST = 8;
const TRIAL = { seconds: 5, connections: 8 };
const TICK_MILLISECONDS = 10;
/** Of so many requests, one is of each bad kind. */
const BAD_EVERY = 40;
const MALFORMED = [
  '{"input": ["a',
  `{"input":${'['.repeat(5000)}`,
  JSON.stringify({ input: Array(3000).fill('a') }),
];

const megabytesOf = (pid: number): number =>
  Number(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1000;

/** Sends this much of a request, and hangs up a moment later. */
function sendAndDrop({ port }: Server, declared: number, body: string): void {
  const socket = net.connect(port, '127.0.0.1').on('error', () => undefined);
  socket.write(
    `POST /v1/embeddings HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${declared}\r\n\r\n${body}`,
  );
  setTimeout(() => socket.destroy(), 50);
}

async function requestsASecond(send: (index: number) => Promise<void>): Promise<number> {
  const end = performance.now() + 1000 * TRIAL.seconds;
  let count = 0;
  const client = async (): Promise<void> => {
    while (performance.now() < end) await send(count++);
  };
  await Promise.all(Array.from({ length: TRIAL.connections }, client));
  return count / TRIAL.seconds;
}

/** Every accepted answer must be the vectors in `exact`. */
export async function* overload(
  modelPath: string,
  texts: string[],
  exact: Float32Array[],
): AsyncIterable<string[]> {
  const seconds = Number(process.env.BENCH_SECONDS ?? 600);
  const server = await startServer(['dist/cli/main.js', 'serve', modelPath, '--port', '0', '--json']);
  const answered: number[] = [];
  const refused: number[] = [];
  const rowsOf = (index: number): number[] =>
    Array.from({ length: TEXTS_IN_A_REQUEST }, (_, at) => (index * 7 + at * 101) % texts.length);
  const send = async (index: number): Promise<void> => {
    const rows = rowsOf(index);
    const start = performance.now();
    const { status, vectors } = await server.embed(rows.map((row) => texts[row]));
    (status === 200 ? answered : refused).push(performance.now() - start);
    if (status !== 200) return assert.equal(status, 429);
    const isRight = rows.every((row, at) =>
      exact[row].every((value, place) => Math.abs(value - vectors[at][place]) < 1e-6),
    );
    assert(isRight, 'An accepted request got a wrong answer.');
  };
  const sendBad = async (index: number): Promise<void> => {
    const whole = JSON.stringify({ input: rowsOf(index).map((row) => texts[row]) });
    sendAndDrop(server, Buffer.byteLength(whole), index % 2 === 0 ? whole : whole.slice(0, 20));
    sendAndDrop(server, 1e9, ' '.repeat(100_000));
    const { status } = await server.post(MALFORMED[index % MALFORMED.length]);
    assert([400, 413, 429].includes(status), `A malformed request got ${status}.`);
  };
  try {
    const bearable = await requestsASecond(send);
    answered.length = 0;
    const pending = new Set<Promise<void>>();
    const memory: number[] = [];
    const start = performance.now();
    let sent = 0;
    for (let elapsed = 0; elapsed < seconds; elapsed = (performance.now() - start) / 1000) {
      for (; sent < 2 * bearable * elapsed; sent++) {
        const request = sent % BAD_EVERY === 0 ? sendBad(sent / BAD_EVERY) : send(sent);
        pending.add(request);
        void request.then(() => pending.delete(request));
      }
      if (memory.length < elapsed) memory.push(megabytesOf(server.pid));
      await sleep(TICK_MILLISECONDS);
    }
    await Promise.all(pending);
    const tenth = Math.ceil(memory.length / 10);
    const [early, late] = [memory.slice(tenth, 2 * tenth), memory.slice(-tenth)].map((own) =>
      rounded(median(own)),
    );
    const slowest = (times: number[]): string => `99% within ${rounded(quantile(times, 0.99))} ms`;
    yield [
      `${seconds} s at ${rounded(2 * bearable)} requests a second`,
      `${answered.length.toLocaleString('en')} answered, all rightly; ${slowest(answered)}`,
      `${refused.length.toLocaleString('en')} refused with 429; ${slowest(refused)}`,
    ];
    yield [
      '',
      `${early} MB in the second tenth of the time, and ${late} MB in the last`,
      `${rounded(Math.max(...memory))} MB at most`,
    ];
  } finally {
    server.stop();
  }
}
