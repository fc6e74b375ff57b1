// Reads a request's body, within the limits.
import { isJsonObject, type Json, parseJson } from '../support/objects.js';
import { joinedBytes } from '../support/bytes.js';
import { type Limits, MOST_NESTING } from './limits.js';
import { overloaded, Refusal } from './refusal.js';

/** Bodies up to this size are always let in. Of larger ones, as many bytes as so many of the largest have. */
const SMALL_BYTES = 65_536;
const LARGEST_AT_ONCE = 8;
/** Parsing an object or a list takes twenty times as long as any other character, so their number has a limit too. */
const CONTAINERS = { forEachInput: 4, spare: 64 };
const MOST_VALUES = 600_000;

const [QUOTE, BACKSLASH, COMMA, ...BRACKETS] = Array.from('"\\,[{]}', (mark) => mark.charCodeAt(0));

/** Looks at the brackets and commas outside strings, before anything is built of them. */
function checkStructure(bytes: Uint8Array, { maxInputs }: Limits): void {
  const [openList, openObject, closeList, closeObject] = BRACKETS;
  let depth = 0;
  let containers = 0;
  let values = 0;
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte === QUOTE) {
      for (at++; at < bytes.length && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++;
    } else if (byte === COMMA) {
      values++;
    } else if (byte === openList || byte === openObject) {
      containers++;
      if (++depth > MOST_NESTING) {
        throw new Refusal('too_large', `The JSON is nested more than ${MOST_NESTING} deep.`);
      }
    } else if (byte === closeList || byte === closeObject) {
      depth--;
    }
  }
  if (
    containers > CONTAINERS.forEachInput * maxInputs + CONTAINERS.spare ||
    values > Math.max(MOST_VALUES, 8 * maxInputs)
  ) {
    throw new Refusal(
      'too_large',
      `The JSON has too many values. Send at most ${maxInputs} inputs, or fewer long ones.`,
    );
  }
}

/** A body as a JSON object. */
export function objectIn(bytes: Uint8Array, limits: Limits): Record<string, Json> {
  checkStructure(bytes, limits);
  let value: Json;
  try {
    value = parseJson(new TextDecoder('utf-8', { fatal: true }).decode(bytes));
  } catch {
    throw new Refusal('malformed', 'The body is not valid JSON in UTF-8.');
  }
  if (isJsonObject(value)) return value;
  throw new Refusal('invalid', 'The body must be a JSON object. /openapi.json lists its fields.');
}

/** Bounds the memory that all bodies take together. */
export class BodyReader {
  private heldBytes = 0;

  constructor(private readonly limits: Limits) {}

  private checkSize(size: number): void {
    const { maxBodyBytes } = this.limits;
    if (size <= maxBodyBytes) return;
    throw new Refusal(
      'too_large',
      `The body has more than ${maxBodyBytes} bytes. Send fewer or shorter inputs.`,
    );
  }

  private async inTime(reading: Promise<Uint8Array>): Promise<Uint8Array> {
    const { timeoutSeconds } = this.limits;
    let timer: ReturnType<typeof setTimeout> | undefined;
    const late = new Promise<never>((_, reject) => {
      const refuse = (): void =>
        reject(new Refusal('timeout', `The body took more than ${timeoutSeconds} seconds to arrive.`));
      timer = setTimeout(refuse, Math.min(2 ** 31 - 1, 1000 * timeoutSeconds));
    });
    try {
      return await Promise.race([reading, late]);
    } catch (error) {
      throw error instanceof Refusal ? error : new Refusal('malformed', 'The body broke off.');
    } finally {
      clearTimeout(timer);
    }
  }

  /** Gives the body to `use`, and counts it until that is done. */
  async read<Result>(request: Request, use: (bytes: Uint8Array) => Promise<Result>): Promise<Result> {
    if (!['identity', null].includes(request.headers.get('content-encoding'))) {
      throw new Refusal('unsupported_type', 'The server reads no compressed body. Send it as it is.');
    }
    let held = 0;
    let isOver = false;
    const hold = (size: number): void => {
      this.checkSize(size);
      if (size <= Math.max(SMALL_BYTES, held)) return;
      if (isOver || this.heldBytes + size - held > LARGEST_AT_ONCE * this.limits.maxBodyBytes) {
        throw overloaded();
      }
      this.heldBytes += size - held;
      held = size;
    };
    const readAll = async (): Promise<Uint8Array> => {
      const declared = Number(request.headers.get('content-length') ?? NaN);
      if (declared >= 0) {
        hold(declared);
        return new Uint8Array(await request.arrayBuffer());
      }
      const reader = (request.body as ReadableStream<Uint8Array> | null)?.getReader();
      const pieces: Uint8Array[] = [];
      let size = 0;
      for (let next = await reader?.read(); next?.value && !isOver; next = await reader?.read()) {
        size += next.value.length;
        hold(size);
        pieces.push(next.value);
      }
      return joinedBytes(pieces);
    };
    try {
      const bytes = await this.inTime(readAll());
      hold(bytes.length);
      return await use(bytes);
    } finally {
      isOver = true;
      this.heldBytes -= held;
    }
  }
}
