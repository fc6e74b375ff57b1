// Writes answers as JSON. A large one is written as its client reads it, so that it takes little memory and no long turn.
import { isPlainObject } from '../support/objects.js';

const CHUNK_CHARACTERS = 65_536;

/** A vector inside an item of a list. In base64 it has the bytes of its floats, which are little-endian on every host. */
export class JsonVector {
  constructor(
    private readonly vector: Float32Array,
    private readonly format: 'float' | 'base64',
  ) {}

  toJSON(): number[] | string {
    if (this.format === 'float') return Array.from(this.vector);
    const { buffer, byteOffset, byteLength } = this.vector;
    const bytes = new Uint8Array(buffer, byteOffset, byteLength);
    return btoa(String.fromCharCode.apply(null, bytes as unknown as number[]));
  }
}

const isList = (value: unknown): value is unknown[] => Array.isArray(value) && value.length > 0;

/** An item of a list is one piece, unless it has a list itself. */
function* piecesOf(value: unknown): Generator<string> {
  if (isList(value)) {
    for (const [at, item] of value.entries()) {
      yield at > 0 ? ',' : '[';
      yield* piecesOf(item);
    }
    yield ']';
  } else if (
    isPlainObject(value) &&
    Object.values(value).some((member) => isList(member) && member.length > 1)
  ) {
    const members = Object.entries(value).filter(([, member]) => member !== undefined);
    for (const [at, [key, member]] of members.entries()) {
      yield `${at > 0 ? ',' : '{'}${JSON.stringify(key)}:`;
      yield* piecesOf(member);
    }
    yield '}';
  } else {
    yield JSON.stringify(value instanceof Float32Array ? Array.from(value) : value);
  }
}

/** The text, or a stream of it that calls `pause` between its chunks. */
export function jsonBodyOf(value: unknown, pause: () => Promise<void>): string | ReadableStream<Uint8Array> {
  const pieces = piecesOf(value);
  const nextChunk = (): string => {
    let chunk = '';
    while (chunk.length < CHUNK_CHARACTERS) {
      const piece = pieces.next();
      if (piece.done) break;
      chunk += piece.value;
    }
    return chunk;
  };
  const first = nextChunk();
  if (first.length < CHUNK_CHARACTERS) return first;
  const encoder = new TextEncoder();
  return new ReadableStream<Uint8Array>({
    start: (controller) => controller.enqueue(encoder.encode(first)),
    async pull(controller) {
      await pause();
      const chunk = nextChunk();
      if (chunk === '') controller.close();
      else controller.enqueue(encoder.encode(chunk));
    },
  });
}
