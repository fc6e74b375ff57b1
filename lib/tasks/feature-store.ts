// Encoded examples in typed arrays: five bytes a token, outside JavaScript's heap.
import { range } from '../common/numbers.js';
import type { Row } from '../data/tables/reading.js';
import type { Table } from '../data/tables/table.js';
import type { Token } from '../runtime/tokenizer/token.js';

const NO_SEQUENCE = 3;
const ROWS_AT_ONCE = 512;

/** One row of a batch. */
export interface Feature {
  tokens: Token[];
  label: number[];
}

/** Lists of numbers, laid end to end. */
class RaggedArray {
  private values: Int32Array | Uint8Array | Float32Array;
  private readonly ends: number[] = [];

  constructor(
    private readonly Values: Int32ArrayConstructor | Uint8ArrayConstructor | Float32ArrayConstructor,
  ) {
    this.values = new Values(1024);
  }

  get length(): number {
    return this.ends.length;
  }

  push(list: readonly number[]): void {
    const start = this.ends.at(-1) ?? 0;
    const end = start + list.length;
    if (end > this.values.length) {
      const larger = new this.Values(Math.ceil(1.5 * end));
      larger.set(this.values);
      this.values = larger;
    }
    this.values.set(list, start);
    this.ends.push(end);
  }

  at(index: number): number[] {
    return Array.from(this.values.subarray(this.ends[index - 1] ?? 0, this.ends[index]));
  }
}

/** Features by their index. Tokens keep their places in the text only if that is asked for. */
export class FeatureStore {
  private readonly ids = new RaggedArray(Int32Array);
  /** The type's id, and the sequence in the two lowest bits. */
  private readonly kinds = new RaggedArray(Uint8Array);
  private readonly labels = new RaggedArray(Float32Array);
  private readonly offsets: RaggedArray | undefined;
  /** How many rows of the table these came from. */
  rowCount = 0;

  constructor({ keepsOffsets = false }: { keepsOffsets?: boolean } = {}) {
    this.offsets = keepsOffsets ? new RaggedArray(Int32Array) : undefined;
  }

  get length(): number {
    return this.ids.length;
  }

  /** Adds the features of each row, in order. Several rows are encoded at once, for the tokenizer's threads. */
  async addRows(table: Table, encode: (row: Row) => Promise<Feature[]>): Promise<this> {
    for await (const rows of table.batches()) {
      for (let start = 0; start < rows.length; start += ROWS_AT_ONCE) {
        const encoded = await Promise.all(rows.slice(start, start + ROWS_AT_ONCE).map(encode));
        for (const feature of encoded.flat()) this.add(feature);
      }
      this.rowCount += rows.length;
    }
    return this;
  }

  private add({ tokens, label }: Feature): void {
    this.ids.push(tokens.map(({ id }) => id));
    this.kinds.push(tokens.map(({ typeId, sequence }) => (typeId << 2) | (sequence ?? NO_SEQUENCE)));
    this.labels.push(label);
    this.offsets?.push(tokens.flatMap(({ start, end }) => [start, end]));
  }

  at(index: number): Feature {
    const kinds = this.kinds.at(index);
    const offsets = this.offsets?.at(index) ?? [];
    const tokens = this.ids.at(index).map((id, at): Token => {
      const sequence = kinds[at] & 3;
      return {
        id,
        typeId: kinds[at] >> 2,
        sequence: sequence === NO_SEQUENCE ? null : sequence,
        start: offsets[2 * at] ?? 0,
        end: offsets[2 * at + 1] ?? 0,
      };
    });
    return { tokens, label: this.labels.at(index) };
  }

  allLabels(): number[][] {
    return range(this.length).map((index) => this.labels.at(index));
  }
}
