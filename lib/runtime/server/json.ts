// Writes answers as JSON. A large one is written as its client reads it, so that it takes little memory and no long turn.
import { isPlainObject } from '../support/objects.js';

const CHUNK_CHARACTERS = 65_536;

/** A vector that is written as the bytes of its floats. Every host is little-endian, as OpenAI's clients expect. */
export class Base64 {
  constructor(private readonly vector: Float32Array) {}

  toJSON(): string {
    const { buffer, byteOffset, byteLength } = this.vector;
    const bytes = new Uint8Array(buffer, byteOffset, byteLength);
    return btoa(String.fromCharCode.apply(null, bytes as unknown as number[]));
  }
}

function* piecesOf(value: unknown): Generator<string> {
  if (value instanceof Float32Array) {
    yield JSON.stringify(Array.from(value));
  } else if (Array.isArray(value)) {
    yield '[';
    for (const [at, item] of value.entries()) {
      if (at > 0) yield ',';
      yield* piecesOf(item);
    }
    yield ']';
  } else if (isPlainObject(value) && Object.values(value).some((member) => typeof member === 'object')) {
    const members = Object.entries(value).filter(([, member]) => member !== undefined);
    for (const [at, [key, member]] of members.entries()) {
      yield `${at > 0 ? ',' : '{'}${JSON.stringify(key)}:`;
      yield* piecesOf(member);
    }
    yield '}';
  } else {
    yield JSON.stringify(value);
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
