import { InputError } from '../../common/errors.js';
import { product, range } from '../../common/numbers.js';
import { pad } from '../../nn/functional.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import type { QuantizationArgs } from './args.js';

/** Every strategy as one picture: consecutive slices of equal length, each with a scale. */
export interface Slicing {
  length: number;
  /** As compressed-tensors stores scales. */
  scaleShape: Shape;
  /** Brings each slice's elements together, and `restore` puts them back. */
  arrange(tensor: Tensor): Tensor;
  restore(arranged: Tensor): Tensor;
}

function inPlace(length: number, scaleShape: Shape): Slicing {
  return { length, scaleShape, arrange: (tensor) => tensor, restore: (tensor) => tensor };
}

/** Blocks at the edges may be partial; zeros fill them, and every range holds 0 anyway. */
function blocks(shape: Shape, [height, width]: readonly number[]): Slicing {
  if (shape.length !== 2) {
    throw new InputError(`the strategy 'block' needs a matrix, but the shape is [${shape.join(', ')}].`);
  }
  const down = Math.ceil(shape[0] / height);
  const across = Math.ceil(shape[1] / width);
  const padding = [0, across * width - shape[1], 0, down * height - shape[0]];
  return {
    length: height * width,
    scaleShape: [down, across],
    arrange: (tensor) => pad(tensor, padding).reshape(down, height, across, width).transpose(1, 2),
    restore: (tensor) =>
      tensor
        .transpose(1, 2)
        .reshape(down * height, across * width)
        .slice(0, 0, shape[0])
        .slice(1, 0, shape[1]),
  };
}

/** One slice for each position along the dimensions that are not reduced. */
export function slicingOver(shape: Shape, reduceDims: readonly number[]): Slicing {
  if (!reduceDims.every((dim) => Number.isInteger(dim) && shape.at(dim) !== undefined)) {
    throw new InputError(`reduceDims [${reduceDims.join(', ')}] do not fit the shape [${shape.join(', ')}].`);
  }
  const reduced = [...new Set(reduceDims.map((dim) => (dim + shape.length) % shape.length))];
  const order = [...range(shape.length).filter((dim) => !reduced.includes(dim)), ...reduced];
  return {
    length: product(reduced.map((dim) => shape[dim])),
    scaleShape: shape.map((size, dim) => (reduced.includes(dim) ? 1 : size)),
    arrange: (tensor) => tensor.permute(order),
    restore: (tensor) => tensor.permute(order.map((_, dim) => order.indexOf(dim))),
  };
}

/** The slices that a strategy cuts this shape into. */
export function slicingOf(
  shape: Shape,
  { strategy, groupSize = 1, blockStructure = [1, 1], perHead }: QuantizationArgs,
): Slicing {
  const leading = shape.slice(0, -1);
  const last = shape.at(-1) ?? 1;
  if (perHead) return inPlace(last, [...leading, 1]);
  switch (strategy) {
    case 'tensor':
      return inPlace(product(shape), [1]);
    case 'channel':
      return inPlace(product(shape.slice(1)), [shape[0] ?? 1, 1]);
    case 'token':
      return inPlace(last, [...leading, 1]);
    case 'block':
      return blocks(shape, blockStructure);
    case 'group':
    case 'tensor_group':
      if (last % groupSize === 0) return inPlace(groupSize, [...leading, last / groupSize]);
      throw new InputError(
        `the group size ${groupSize} does not divide its ${last} columns. Choose one that does, or ignore this layer.`,
      );
  }
}
