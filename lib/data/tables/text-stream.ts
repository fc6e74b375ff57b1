// A file's text in pieces, so that its size does not matter.
import fs from 'node:fs';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import iconv from 'iconv-lite';
import { BinaryFile } from '../../common/binary-file.js';
import { InputError, messageOf } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { checkEncoding, looksWestern, readingsOf, wideEncodingOf } from './encodings.js';
import { errorAt, MAX_ROW_LENGTH, type Reading } from './reading.js';

const CHUNK_BYTES = 2 ** 20;

/** Lines, and the number of the first. */
export interface Lines {
  first: number;
  lines: string[];
}

async function* chunksOf({ file, source }: Reading): AsyncGenerator<Buffer> {
  const stored = fs.createReadStream(file, { highWaterMark: CHUNK_BYTES });
  const isZipped = new BinaryFile(file, 'data file').startsWith('\x1f\x8b');
  const stream: AsyncIterable<Buffer> = isZipped
    ? pipeline(stored, createGunzip({ chunkSize: CHUNK_BYTES }), () => undefined)
    : stored;
  let held: Buffer[] = [];
  let size = 0;
  try {
    // The first piece is the sample that a format is told from, so no piece may be small.
    for await (const chunk of stream) {
      held.push(chunk);
      size += chunk.length;
      if (size < CHUNK_BYTES) continue;
      yield Buffer.concat(held);
      held = [];
      size = 0;
    }
  } catch (error) {
    throw new InputError(
      `${source} cannot be read to its end: ${messageOf(error)}. Download or save it again.`,
    );
  }
  if (size > 0) yield Buffer.concat(held);
}

function countLineBreaks(text: string): number {
  let count = 0;
  const mark = text.includes('\n') ? '\n' : '\r';
  for (let at = text.indexOf(mark); at >= 0; at = text.indexOf(mark, at + 1)) count++;
  return count;
}

/** Reads UTF-8 until a byte says otherwise. If all before it was ASCII, another code page may take over. */
class Decoder {
  private readonly utf8 = new TextDecoder('utf-8', { fatal: true });
  private other: ReturnType<typeof iconv.getDecoder> | undefined;
  private encoding = 'utf-8';
  private isAsciiSoFar = true;
  private line = 1;

  constructor(
    private readonly reading: Reading,
    start: Buffer,
  ) {
    const { encoding: given } = reading.options;
    const isMarked = start.toString('hex', 0, 3) === 'efbbbf';
    const named = given === undefined || isMarked ? undefined : checkEncoding(given);
    const encoding = wideEncodingOf(start) ?? named;
    if (encoding !== undefined && !/^utf-?8$/i.test(encoding)) this.use(encoding);
  }

  private use(encoding: string): void {
    this.encoding = encoding;
    this.other = iconv.getDecoder(checkEncoding(encoding));
  }

  private error(textBefore: string, problem: string): InputError {
    return errorAt(
      { source: this.reading.source, unit: 'line', number: this.line + countLineBreaks(textBefore) },
      problem,
    );
  }

  private changeCodePage(bytes: Buffer): void {
    const loosely = bytes.toString('utf8');
    const before = loosely.slice(0, Math.max(0, loosely.indexOf('\ufffd')));
    const damaged = loosely.match(/\ufffd/gu)?.length ?? 0;
    const intact = loosely.match(/[^\p{ASCII}\ufffd]/gu)?.length ?? 0;
    if (!this.isAsciiSoFar || intact >= damaged || this.reading.options.encoding !== undefined) {
      throw this.error(
        before,
        'a byte is not UTF-8, as the rest is. Mend it and save as UTF-8, or name the encoding with --encoding.',
      );
    }
    if (!looksWestern(bytes)) {
      const line = bytes
        .toString('latin1')
        .split(/[\r\n]/)
        .find((one) => /[\x80-\xff]/.test(one));
      const readings = readingsOf(Buffer.from(present(line), 'latin1')).join('\n');
      throw this.error(
        before,
        `the text is not UTF-8. Save it as UTF-8, or name its encoding with --encoding. It would read:\n${readings}`,
      );
    }
    this.reading.findings.remark(
      'not UTF-8, so read as windows-1252; if accents look wrong, name another with --encoding',
    );
    this.use('windows-1252');
  }

  /** With no bytes, at the end of the file. */
  decode(bytes?: Buffer): string {
    let text: string;
    if (this.other) {
      text = (bytes ? this.other.write(bytes) : this.other.end()) ?? '';
      const bad = this.encoding.startsWith('utf') ? -1 : text.indexOf('\ufffd');
      if (bad >= 0) {
        throw this.error(
          text.slice(0, bad),
          `a byte is not ${this.encoding}. Name the right encoding with --encoding.`,
        );
      }
    } else {
      try {
        text = this.utf8.decode(bytes, { stream: bytes !== undefined });
      } catch {
        this.changeCodePage(bytes ?? Buffer.alloc(0));
        return this.decode(bytes);
      }
      this.isAsciiSoFar &&= text.length === bytes?.length;
    }
    this.line += countLineBreaks(text);
    return text;
  }
}

/** The text, unpacked and decoded, with `\n` for every kind of line break. */
export async function* textOf(reading: Reading): AsyncGenerator<string> {
  let decoder: Decoder | undefined;
  let endedInReturn = false;
  for await (const bytes of chunksOf(reading)) {
    decoder ??= new Decoder(reading, bytes);
    const text = decoder.decode(bytes);
    const fresh = endedInReturn && text.startsWith('\n') ? text.slice(1) : text;
    endedInReturn = text.endsWith('\r');
    yield fresh.replace(/\r\r\n|\r\n?/g, '\n');
  }
  yield decoder?.decode() ?? '';
}

/** Whole lines, a piece of the text at a time. */
export async function* linesOf(text: AsyncIterable<string>, source: string): AsyncGenerator<Lines> {
  let first = 1;
  let rest = '';
  for await (const piece of text) {
    const lines = piece.split('\n');
    lines[0] = rest + lines[0];
    if (lines[0].length > MAX_ROW_LENGTH) {
      throw errorAt(
        { source, unit: 'line', number: first },
        `a line may have at most ${MAX_ROW_LENGTH / 2 ** 20} MB. Split it.`,
      );
    }
    rest = present(lines.pop());
    if (lines.length > 0) yield { first, lines };
    first += lines.length;
  }
  // DOS ends a file with Ctrl-Z.
  if (rest !== '' && rest !== '\x1a') yield { first, lines: [rest.replaceAll('\x1a', '')] };
}

/** The first `count` items, and all of them again. */
export async function peek<Item>(
  items: AsyncGenerator<Item>,
  count: number,
): Promise<{ start: Item[]; all: AsyncGenerator<Item> }> {
  const start: Item[] = [];
  while (start.length < count) {
    const next = await items.next();
    if (next.done) break;
    start.push(next.value);
  }
  async function* all(): AsyncGenerator<Item> {
    try {
      yield* start;
      yield* items;
    } finally {
      await items.return(undefined);
    }
  }
  return { start, all: all() };
}
