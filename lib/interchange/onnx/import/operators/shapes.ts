// Operators that make, cut, join, rearrange or describe tensors.
import { InputError } from '../../../../common/errors.js';
import { product, range } from '../../../../common/numbers.js';
import { arange, cat, stack, tensor } from '../../../../tensor/create.js';
import { call, isRecording } from '../../../../tensor/dispatch.js';
import { dtypeCode, isFloat } from '../../../../tensor/dtype.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { sizesAsTensor } from '../../../program/expansions.js';
import { dtypeOfElementType } from '../../proto.js';
import { axisIn, integersIn, listOf, type Operator, type Operators, type Optional } from './operator.js';
import { padded } from './windows.js';

/** The tensors that hold some of another's sizes. */
const shapes = new WeakSet<Tensor>();

function asShape(sizes: readonly number[], shape: readonly number[] = [sizes.length]): Tensor {
  const made = sizesAsTensor(sizes).reshape(shape);
  shapes.add(made);
  return made;
}

/** Sizes that are picked from a shape are made anew, so that a capture sees a fixed one as a constant. */
export function pickedFrom(source: Tensor, picked: Tensor): Tensor {
  return isRecording() && shapes.has(source) ? asShape(integersIn(picked), picked.shape) : picked;
}

const reshape: Operator = (node, x, shape) =>
  x.reshape(
    integersIn(shape).map((size, axis) => (size === 0 && !node.flag('allowzero') ? x.size(axis) : size)),
  );

const squeeze: Operator = (node, x, axes: Optional) => {
  const dims = listOf(node, 'axes', axes);
  return dims ? call('squeeze.dims', x, dims) : x.squeeze();
};

const unsqueeze: Operator = (node, x, axes: Optional) => {
  const given = listOf(node, 'axes', axes) ?? [];
  const dims = given.map((axis) => (axis < 0 ? axis + x.ndim + given.length : axis)).sort((a, b) => a - b);
  return dims.reduce((result, dim) => result.unsqueeze(dim), x);
};

function sliceAlong(x: Tensor, axis: number, start: number, end: number, step: number): Tensor {
  if (step > 0) return x.slice(axis, start, end, step);
  // From the other end, position i is -1 - i.
  return x
    .flip(axis)
    .slice(axis, -1 - Math.max(start, -x.size(axis)), Math.min(-1 - end, Number.MAX_SAFE_INTEGER), -step);
}

const slice: Operator = (node, x, ...lists) => {
  const [starts = [], ends = [], axes = range(starts.length), steps = []] = [
    'starts',
    'ends',
    'axes',
    'steps',
  ].map((name, at) => listOf(node, name, lists.at(at)));
  return pickedFrom(
    x,
    axes.reduce((part, axis, at) => sliceAlong(part, axis, starts[at], ends[at], steps[at] ?? 1), x),
  );
};

const split: Operator = (node, x, sizes: Optional) => {
  const axis = axisIn(node, x, 0);
  const each = Math.ceil(x.size(axis) / node.outputs.length);
  const equal = node.outputs.map((_, at) => Math.max(0, Math.min(each, x.size(axis) - at * each)));
  return x.split(listOf(node, 'split', sizes) ?? equal, axis);
};

const expand: Operator = (_, x, shape) => {
  const wanted = integersIn(shape);
  const rank = Math.max(wanted.length, x.ndim);
  const sizeAt = (axis: number): number => {
    const size = wanted.at(axis - rank) ?? 1;
    return size === 1 ? (x.shape.at(axis - rank) ?? 1) : size;
  };
  return x.expand(range(rank).map(sizeAt));
};

/** The positions that fill a padded axis. */
function sourcesOf(mode: string, length: number, before: number, after: number): number[] {
  const wrapped = (at: number, period: number): number => ((at % period) + period) % period;
  return range(before + length + after).map((place) => {
    const at = place - before;
    if (mode === 'wrap') return wrapped(at, length);
    if (mode === 'edge' || length === 1) return Math.max(0, Math.min(length - 1, at));
    return length - 1 - Math.abs(length - 1 - wrapped(at, 2 * length - 2));
  });
}

const pad: Operator = (node, x, amounts: Optional, value: Optional, axes: Optional) => {
  const given = listOf(node, 'pads', amounts) ?? [];
  const dims = axes ? integersIn(axes).map((axis) => (axis + x.ndim) % x.ndim) : range(x.ndim);
  const pairs = range(x.ndim).map((dim) =>
    dims.includes(dim) ? [0, dims.length].map((end) => given[dims.indexOf(dim) + end]) : [0, 0],
  );
  const mode = node.text('mode', 'constant');
  if (pairs.flat().some((amount) => amount < 0)) {
    // A constant goes round the whole input, and any other padding is made of what the cuts leave.
    const cut = (own: Tensor): Tensor =>
      padded(
        own,
        pairs.map((pair) => pair.map((amount) => Math.min(0, amount))),
        0,
      );
    const widths = tensor(
      given.map((amount) => Math.max(0, amount)),
      { dtype: 'int64' },
    );
    const widen = (own: Tensor): Tensor => pad(node, own, widths, ...([value, axes] as Tensor[])) as Tensor;
    return mode === 'constant' ? cut(widen(x)) : widen(cut(x));
  }
  if (mode === 'constant') return padded(x, pairs, value?.numel() ? value.item() : node.number('value', 0));
  const fitsTorch =
    mode !== 'wrap' &&
    [3, 4, 5].includes(x.ndim) &&
    isFloat(x.dtype) &&
    pairs.every((pair, dim) => pair.every((amount) => (dim < 2 ? amount === 0 : amount < x.size(dim))));
  if (fitsTorch) return call('pad', x, pairs.slice(2).reverse().flat(), mode === 'edge' ? 'replicate' : mode);
  return pairs.reduce(
    (result, [before, after], dim) =>
      result.indexSelect(dim, tensor(sourcesOf(mode, x.size(dim), before, after), { dtype: 'int64' })),
    x,
  );
};

const constantOfShape: Operator = (node, shape) => {
  const value = node.has('value') ? node.get<Tensor>('value') : undefined;
  return call('full', integersIn(shape), value?.item() ?? 0, dtypeCode(value?.dtype ?? 'float32'));
};

const numberRange: Operator = (_, start, limit, delta) => {
  const [first, last, step] = [start, limit, delta].map((bound) => bound.item());
  if (step === 0) throw new InputError('its step is 0.');
  return arange(first, (last - first) * step < 0 ? first : last, step, { dtype: start.dtype });
};

const depthToSpace: Operator = (node, x) => {
  const side = node.number('blocksize');
  if (node.text('mode', 'DCR') === 'CRD') return call('pixel_shuffle', x, side);
  const [batch, channels, height, width] = x.shape;
  const blocks = x.reshape(batch, side, side, channels / side ** 2, height, width).permute(0, 3, 4, 1, 5, 2);
  return blocks.reshape(batch, channels / side ** 2, height * side, width * side);
};

const spaceToDepth: Operator = (node, x) => {
  const side = node.number('blocksize');
  if (node.text('mode', 'DCR') === 'CRD') return call('pixel_unshuffle', x, side);
  const [batch, channels, height, width] = x.shape;
  const blocks = x
    .reshape(batch, channels, height / side, side, width / side, side)
    .permute(0, 3, 5, 1, 2, 4);
  return blocks.reshape(batch, channels * side ** 2, height / side, width / side);
};

const eyeLike: Operator = (node, x) => {
  const [rows, columns] = x.shape;
  const isOne = arange(rows).unsqueeze(1).add(node.number('k', 0)).eq(arange(columns));
  return isOne.to(node.has('dtype') ? dtypeOfElementType(node.number('dtype')) : x.dtype);
};

/** A sequence is an array. */
const listed = (sequence: Tensor): Tensor[] => sequence as unknown as Tensor[];

const splitToSequence: Operator = (node, x, sizes: Optional) => {
  const axis = axisIn(node, x, 0);
  if (sizes) return x.split(sizes.ndim === 0 ? sizes.item() : integersIn(sizes), axis);
  return node.flag('keepdims', true) ? x.split(1, axis) : x.unbind(axis);
};

function itemOf(sequence: Tensor[], position: number): Tensor {
  const item = sequence.at(position);
  if (item) return item;
  throw new InputError(`the position ${position} is outside a sequence of ${sequence.length}.`);
}

/** ONNX's operators on shapes and sequences. */
export const RESHAPING_OPERATORS: Operators = {
  Shape: (node, x) => asShape(x.shape.slice(node.number('start', 0), node.number('end', x.ndim))),
  Size: (_, x) => asShape([x.numel()], []),
  Reshape: reshape,
  Flatten(node, x) {
    const axis = axisIn(node, x, 1);
    return x.reshape(product(x.shape.slice(0, axis)), product(x.shape.slice(axis)));
  },
  Squeeze: squeeze,
  Unsqueeze: unsqueeze,
  Transpose: (node, x) => x.permute(node.numbers('perm', range(x.ndim).reverse())),
  SwapLast: (_, x) => x.transpose(-2, -1),
  Concat: (node, ...parts) => cat(parts, node.number('axis')),
  Split: split,
  Slice: slice,
  Expand: expand,
  Tile: (_, x, counts) => x.repeat(integersIn(counts)),
  Pad: pad,
  Trilu: (node, x, k: Optional) => (node.flag('upper', true) ? x.triu(k?.item()) : x.tril(k?.item())),
  DepthToSpace: depthToSpace,
  SpaceToDepth: spaceToDepth,
  ConstantOfShape: constantOfShape,
  Range: numberRange,
  EyeLike: eyeLike,

  SequenceEmpty: () => [],
  SequenceConstruct: (_, ...items) => items,
  SequenceInsert: (_, sequence, item, at: Optional) =>
    listed(sequence).toSpliced(at?.item() ?? Infinity, 0, item),
  SequenceErase: (_, sequence, at: Optional) => listed(sequence).toSpliced(at?.item() ?? -1, 1),
  SequenceAt: (_, sequence, at) => itemOf(listed(sequence), at.item()),
  SequenceLength: (_, sequence) => asShape([listed(sequence).length], []),
  SplitToSequence: splitToSequence,
  ConcatFromSequence: (node, sequence) =>
    (node.flag('new_axis') ? stack : cat)(listed(sequence), node.number('axis')),
};
