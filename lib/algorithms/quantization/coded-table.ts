// Product quantization of a table of words (Jégou et al., 2011): each short run of a row becomes one of 256 codewords.
import { range } from '../../common/numbers.js';
import { getOrAdd } from '../../common/objects.js';
import { arange, cat, ones, randperm, tensor, zeros, zerosLike, where } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { withSeed } from '../../tensor/random.js';
import { discarding, tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

const CODES = 256;
/** With fewer rows, the codewords would take more bytes than the codes save. */
const FEWEST_ROWS = 8 * CODES;
const K_MEANS = { rows: 24 * CODES, rounds: 6 };
/** So many rows' distances stay in the cache. */
const ROWS_AT_ONCE = 64;

/** A code is a byte, so it stands for this many values. */
export const runLengthAt = (bits: number): number => 8 / bits;

/** True if a table of this shape can be coded at one bit and at two. */
export function canBeCoded({ shape: [rows, width] }: Tensor): boolean {
  return rows >= FEWEST_ROWS && width % runLengthAt(1) === 0;
}

/** From `[rows, width]` to `[runs, rows, length]`. */
const byRun = (rows: Tensor, length: number): Tensor =>
  rows.reshape(rows.size(0), -1, length).transpose(0, 1).contiguous();

/** For each of `[runs, rows]`, its nearest codeword's place among all runs' codewords. */
function nearest(points: Tensor, codewords: Tensor): Tensor {
  // libtorch's max finds places several times as fast as its argmax does.
  return tidy(() => {
    const halfSquares = codewords.square().sum(2).mul(-0.5).unsqueeze(1);
    const transposed = codewords.transpose(1, 2).contiguous();
    const codes = points
      .split(ROWS_AT_ONCE, 1)
      .map((few) => tidy(() => call('baddbmm', halfSquares, few, transposed).max(2).indices));
    return cat(codes, 1)
      .add(arange(points.size(0)).mul(CODES).unsqueeze(1))
      .flatten();
  });
}

/** Lloyd's algorithm for every run at once. Gives `[runs, codes, length]`. */
function codewordsFor(rows: Tensor, length: number): Tensor {
  const drawn = withSeed(0, () => randperm(rows.size(0))).slice(0, 0, K_MEANS.rows);
  const points = byRun(rows.indexSelect(0, drawn), length);
  const codewords = points.slice(1, 0, CODES).contiguous().clone();
  const flat = codewords.view(-1, length);
  for (let round = 0; round < K_MEANS.rounds; round++) {
    discarding(() => {
      const places = nearest(points, codewords);
      const sums = call('index_add', zerosLike(flat), 0, places, points.view(-1, length));
      const counts = call('index_add', zeros([flat.size(0)]), 0, places, ones(places.shape)).unsqueeze(1);
      flat.copy_(where(counts.gt(0), sums.div(counts.clamp(1)), flat));
    });
  }
  return codewords;
}

/** The nearest rows that codes of this many bits a value can stand for. */
export function roundedToCodes(rows: Tensor, bits: number): Tensor {
  const length = runLengthAt(bits);
  const codewords = codewordsFor(rows, length);
  const coded = cat(
    rows.split(K_MEANS.rows).map((some) =>
      tidy(() => {
        const found = codewords.view(-1, length).indexSelect(0, nearest(byRun(some, length), codewords));
        return found.view(-1, some.size(0), length).transpose(0, 1).reshape(some.shape);
      }),
    ),
  );
  // Means are shorter than what they stand for, which would make every rare word count for less.
  return coded.mul_(rows.norm().div(coded.norm().clamp(1e-30)));
}

/** A table, as the runtime stores it. */
export interface TableCodes {
  /** By row: 1 if it is coded. */
  isCoded: Uint8Array;
  /** `[coded rows, runs]`. */
  codes: Tensor;
  /** Row `c` has what the code `c` stands for in each run, side by side. */
  codebook: Tensor;
}

/** Of a run's values as they are stored. Small enough for a Map to hold without boxing. */
function hashOf(words: Int32Array, start: number, length: number): number {
  let hash = 0;
  for (let at = start; at < start + length; at++) {
    hash = Math.imul(hash ^ words[at], 0x9e3779b1) ^ (hash >>> 15);
  }
  return hash >> 1;
}

/** The rows that share each of their first two runs with others, as only coded ones do. */
function rowsThatRepeat(words: Int32Array, width: number, length: number): number[] {
  const rows = range(words.length / width);
  return [0, 1 % (width / length)].reduce((left, run) => {
    const hashes = rows.map((row) => hashOf(words, row * width + run * length, length));
    const counts = new Map<number, number>();
    for (const hash of hashes) counts.set(hash, (counts.get(hash) ?? 0) + 1);
    return left.filter((row) => (counts.get(hashes[row]) ?? 0) > 1);
  }, rows);
}

/**
 * Finds again the codes that `roundedToCodes` gave some of a table's rows, so that a checkpoint needs to hold only
 * floats. Gives nothing if most rows have none, as after training.
 */
export function codesIn(table: Tensor, bits: number): TableCodes | undefined {
  const [rowCount, width] = table.shape;
  const length = runLengthAt(bits);
  const runs = width / length;
  const values = table.data() as Float32Array;
  const words = new Int32Array(values.buffer);
  const known = range(runs).map(() => new Map<number, number>());
  const codebook = new Float32Array(CODES * width);
  const codes = new Uint8Array(rowCount * runs);
  const isCoded = new Uint8Array(rowCount);
  let count = 0;
  for (const row of rowsThatRepeat(words, width, length)) {
    let fits = true;
    for (let run = 0; run < runs && fits; run++) {
      const start = row * width + run * length;
      const hash = hashOf(words, start, length);
      const code =
        known[run].get(hash) ??
        getOrAdd(known[run], hash, () => {
          const next = known[run].size;
          if (next < CODES) codebook.set(values.subarray(start, start + length), next * width + run * length);
          return next;
        });
      fits = code < CODES && codebook[code * width + run * length] === values[start];
      codes[count * runs + run] = code;
    }
    isCoded[row] = Number(fits);
    count += Number(fits);
  }
  if (2 * count < rowCount) return undefined;
  return {
    isCoded,
    codes: tensor(codes.subarray(0, count * runs), { shape: [count, runs] }),
    codebook: tensor(codebook, { shape: [CODES, width] }),
  };
}
