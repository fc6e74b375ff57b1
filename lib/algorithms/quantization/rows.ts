// Weights with a scale for each row, as the runtime and ONNX's integer products take them.
import { cat } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Beyond this many products, a 32-bit sum could overflow. */
export const MOST_INT8_INPUTS = 2 ** 15;
/** Scaling a narrower layer's inputs would cost more than its products. */
const FEWEST_INT8_FEATURES = 16;
/** Shares of a row's largest value to try as the end of its range. */
const CLIPPINGS = [1, 0.92, 0.84, 0.76, 0.68, 0.6, 0.52];

/** A table with longer rows is a small share of its model, so it can afford a scale for each run of a row. */
const LONGEST_ROW_WITH_ONE_SCALE = 512;
const RUN_LENGTH = 64;

/** True if an `[outputs, inputs]` weight gains from int8. */
export function isWorthInt8({ shape: [outputs, inputs] }: Tensor): boolean {
  return Math.min(outputs, inputs) >= FEWEST_INT8_FEATURES && inputs <= MOST_INT8_INPUTS;
}

/** A table with one row for each run of values that shares a scale. */
function runsOf(table: Tensor): Tensor {
  const width = table.size(1);
  const isSplit = width > LONGEST_ROW_WITH_ONE_SCALE && width % RUN_LENGTH === 0;
  return isSplit ? table.reshape(-1, RUN_LENGTH) : table;
}

/** Each row as its scale times levels from -8 to 7. Its largest value gets -8, so that rounding twice changes nothing. */
export function fourBitRows(table: Tensor): { levels: Tensor; scales: Tensor } {
  const extremes = table.gather(1, table.abs().argmax(1, { keepdim: true }));
  const scales = extremes.maskedFill(extremes.eq(0), 1e-30).div(-8);
  return { levels: table.div(scales).round().clamp(-8, 7), scales };
}

const onFourBitGrid = (rows: Tensor, scales: Tensor): Tensor =>
  rows.div(scales).round().clamp(-8, 7).mul(scales);

/** The scale that rounds each row best. Clipping a row's few largest values gives the others finer steps. */
export function fourBitScales(rows: Tensor): Tensor {
  const { scales } = fourBitRows(rows);
  const tried = CLIPPINGS.map((share) => scales.mul(share));
  const errors = tried.map((own) =>
    tidy(() => onFourBitGrid(rows, own).sub(rows).square().sum(1, { keepdim: true })),
  );
  return cat(tried, 1).gather(1, cat(errors, 1).argmin(1, { keepdim: true }));
}

/** The nearest values that `packFourBitRows` holds exactly. */
export function roundedToFourBits(table: Tensor): Tensor {
  const runs = runsOf(table);
  return onFourBitGrid(runs, fourBitScales(runs)).reshape(table.shape);
}

/** Levels from -8 to 7 as the runtime stores them: each plus 8, two to a byte, the first in the low bits. */
export function packedInPairs(levels: Tensor): Tensor {
  const [low, high] = levels.to('float32').add(8).reshape(levels.size(0), -1, 2).unbind(2);
  return low.add(high, { alpha: 16 }).to('uint8');
}

/** A table at four bits, as the runtime stores it. */
export function packFourBitRows(table: Tensor): { weight: Tensor; scales: Tensor } {
  const { levels, scales } = fourBitRows(runsOf(table));
  return { weight: packedInPairs(levels.reshape(table.shape)), scales: scales.reshape(table.size(0), -1) };
}

/** Each row as its scale times levels from `-most` to `most`. */
export function quantizeRows(matrix: Tensor, most: number = 127): { weight: Tensor; scales: Tensor } {
  const scales = matrix.abs().amax([1]).div(most).clamp(1e-30);
  return { weight: matrix.div(scales.unsqueeze(1)).round().to('int8'), scales };
}
