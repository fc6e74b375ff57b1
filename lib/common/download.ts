import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { pipeline } from 'node:stream/promises';
import { InputError, memberOf } from './errors.js';
import { type Answer, HttpError, reasonOf, request } from './http.js';
import { Progress } from './progress.js';

const SMALLEST_WITH_PROGRESS = 5e6;

/** What is known of a file before it is downloaded. */
export interface Download {
  url: string;
  /** For messages. */
  name: string;
  size?: number;
  sha256?: string;
  token?: string;
}

function sizeOf(file: string): number {
  return fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0;
}

/** Refuses a file whose SHA-256 is another, and removes it. */
export async function checkSha256(file: string, expected: string): Promise<void> {
  const hash = createHash('sha256');
  await pipeline(fs.createReadStream(file), hash);
  const actual = hash.digest('hex');
  if (actual === expected.toLowerCase()) return;
  fs.rmSync(file);
  throw new InputError(
    `The downloaded file's checksum is ${actual}, not ${expected}. Run the command again.`,
  );
}

/** Asks for what the draft lacks. A server may send the whole file instead. */
async function requestRest(
  { url, name, token }: Download,
  draft: string,
): Promise<{ answer: Answer; start: number }> {
  const have = sizeOf(draft);
  const headers: Record<string, string> = { 'accept-encoding': 'identity' };
  if (have > 0) headers.range = `bytes=${have}-`;
  const answer = await request(url, { headers, token });
  const start =
    answer.status === 206 ? Number(/\d+/.exec(answer.headers.get('content-range') ?? String(have))) : 0;
  if (answer.ok && start <= have) return { answer, start };
  await answer.body?.cancel();
  if (have === 0 || (!answer.ok && answer.status !== 416)) throw new HttpError(answer.status, name);
  fs.rmSync(draft);
  return requestRest({ url, name, token }, draft);
}

/** Returns why the transfer broke off, if it did. */
async function receive(download: Download, draft: string): Promise<string | undefined> {
  const { answer, start } = await requestRest(download, draft);
  const total = download.size ?? start + Number(answer.headers.get('content-length'));
  const progress = total > SMALLEST_WITH_PROGRESS ? new Progress(download.name, total, start) : undefined;
  const descriptor = fs.openSync(draft, 'a');
  let received = start;
  try {
    fs.ftruncateSync(descriptor, start);
    const chunks: AsyncIterable<Uint8Array> | Uint8Array[] = answer.body ?? [];
    for await (const chunk of chunks) {
      fs.appendFileSync(descriptor, chunk);
      received += chunk.length;
      progress?.update(received);
    }
  } catch (error) {
    if (memberOf(error, 'syscall') === 'write') throw error;
    return reasonOf(error);
  } finally {
    fs.closeSync(descriptor);
    progress?.stop();
  }
  return received === (download.size ?? received) ? undefined : 'the server sent another size';
}

/**
 * Completes `draft`, which may hold the file's start from an earlier try. A transfer that breaks off
 * is resumed for as long as each try gets further.
 */
export async function completeDownload(download: Download, draft: string): Promise<void> {
  const { name, size, sha256 } = download;
  fs.mkdirSync(path.dirname(draft), { recursive: true });
  let furthest = -1;
  while (!fs.existsSync(draft) || sizeOf(draft) !== size) {
    const failure = await receive(download, draft);
    if (failure === undefined) break;
    const received = sizeOf(draft);
    if (received <= furthest) {
      const share = size === undefined ? received : `${received} of ${size}`;
      throw new InputError(
        `The download of ${name} stopped after ${share} bytes: it was cut off (${failure}). Run the command again to resume it.`,
      );
    }
    furthest = received;
  }
  if (sha256) await checkSha256(draft, sha256);
}
