// Operators that make, cut, join or rearrange tensors.
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { Value } from '../graph.js';
import { type Args, axisOf, type Builder, type Lowering, type Operand, type Size } from './lowering.js';
import type { Operators } from './traits.js';

/** Beyond the end of any dimension. */
export const TO_THE_END: number = Number.MAX_SAFE_INTEGER;

const filled =
  (value: (args: Args) => Operand): Lowering =>
  (b, args, out) =>
    b.op('Expand', [b.operand(value(args), out.dtype), b.sizes(out.dims)]);

/** Python's `x[start:end:step]` along each of the axes. */
export function slice(
  b: Builder,
  x: string,
  axes: number[],
  bounds: [start: Size, end: Size, step: Size],
): string {
  const [starts, ends, steps] = bounds.map((bound) => b.sizes(axes.map(() => bound)));
  return b.op('Slice', [x, starts, ends, b.literal(axes), steps]);
}

/** Swaps two dimensions of `x`. */
export function transpose(b: Builder, x: string, rank: number, first: number, second: number): string {
  const i = axisOf(first, rank);
  const j = axisOf(second, rank);
  return b.op('Transpose', [x], { perm: range(rank).with(i, j).with(j, i) });
}

const split: Lowering = (b, { self, dim }, _, outputs) =>
  b.ops(
    'Split',
    [b.input(self), b.sizes(outputs.map((output) => output.dims.at(dim) ?? 1))],
    { axis: dim },
    outputs.length,
  );

const triangle =
  (upper: boolean): Lowering =>
  (b, args) =>
    b.op('Trilu', [b.input(args.self), b.operand(args.get('diagonal'), 'int64')], { upper });

const pad =
  (fixedMode?: string): Lowering =>
  (b, args, out) => {
    const widths = args.at<Size[]>(1);
    const side = (end: number): Size[] =>
      range(out.rank).map((axis) => widths[2 * (out.rank - 1 - axis) + end] ?? 0);
    const mode = { constant: 'constant', reflect: 'reflect', replicate: 'edge' }[
      fixedMode ?? args.get<string | undefined>('mode') ?? 'constant'
    ];
    const inputs = [
      b.input(args.self),
      b.sizes([...side(0), ...side(1)]),
      b.operand(args.get<number | null>('value') ?? 0, out.dtype),
    ];
    return b.op('Pad', inputs, { mode: mode ?? b.refuse('circular padding is not exported') });
  };

const roll: Lowering = (b, args, out) => {
  const shifts = b.fixed(args.get('shifts'));
  const dims = b.fixed(args.get('dims'));
  const rolled = (dims.length > 0 ? dims : [0]).reduce(
    (x, axis, at) => {
      const length = dims.length > 0 ? out.dims.at(axis) : undefined;
      const cut = -(typeof length === 'number' ? shifts[at] % length : shifts[at]);
      return b.op('Concat', [slice(b, x, [axis], [cut, TO_THE_END, 1]), slice(b, x, [axis], [0, cut, 1])], {
        axis,
      });
    },
    dims.length > 0 ? b.input(args.self) : b.reshape(b.input(args.self), [-1]),
  );
  return dims.length > 0 ? rolled : b.reshape(rolled, out.dims);
};

const meshgrid: Lowering = (b, args, out) =>
  args.tensors.map((line, at) => {
    const isSwapped = args.get<string | undefined>('indexing') === 'xy' && at < 2 && out.rank > 1;
    const shape = range(out.rank).map((axis) => (axis === (isSwapped ? 1 - at : at) ? -1 : 1));
    return b.op('Expand', [b.reshape(b.input(line), shape), b.sizes(out.dims)]);
  });

const moveDims: Lowering = (b, args, out) => {
  const [from, to] = [1, 2].map((at) => b.fixed(args.at<Size>(at)).map((dim) => axisOf(dim, out.rank)));
  const others = range(out.rank).filter((dim) => !from.includes(dim));
  const perm = range(out.rank).map((dim) =>
    to.includes(dim) ? from[to.indexOf(dim)] : present(others.shift()),
  );
  return b.op('Transpose', [b.input(args.self)], { perm });
};

const pixelUnshuffle: Lowering = (b, args, out) => {
  const side = args.at<number>(1);
  const [batch, channels] = args.self.dims;
  const blocks = b.reshape(b.input(args.self), [batch, channels, out.dims[2], side, out.dims[3], side]);
  return b.reshape(b.op('Transpose', [blocks], { perm: [0, 1, 3, 5, 2, 4] }), out.dims);
};

const reshape: Lowering = (b, { self }, out) => b.reshape(b.input(self), out.dims, self.dims);

const conversion: Lowering = (b, { self }, out) =>
  out.dtype === 'float8_e4m3fn' ? b.refuse('FP8 tensors are not exported') : b.operand(self, out.dtype);

const repeat: Lowering = (b, args, out) => {
  const aligned = [...new Array<number>(out.rank - args.self.rank).fill(1), ...args.self.dims];
  const given = args.at<Size[]>(1);
  const counts = [...new Array<number>(out.rank - given.length).fill(1), ...given];
  return b.op('Tile', [b.reshape(b.input(args.self), aligned), b.sizes(counts)]);
};

const repeatInterleave: Lowering = (b, args, out) => {
  if (typeof args.dim !== 'number' || args.at(1) instanceof Value) {
    b.refuse('it needs a dimension and one count');
  }
  const axis = axisOf(args.dim, out.rank) + 1;
  const counts = range(out.rank + 1).map((other): Size => (other === axis ? args.at(1) : 1));
  return b.reshape(
    b.op('Tile', [b.op('Unsqueeze', [b.input(args.self), b.literal([axis])]), b.sizes(counts)]),
    out.dims,
  );
};

const permutation: Lowering = (b, args, out) =>
  b.op('Transpose', [b.input(args.self)], { perm: args.at<number[]>(1).map((dim) => axisOf(dim, out.rank)) });

const slicing: Lowering = (b, args) =>
  slice(
    b,
    b.input(args.self),
    [args.dim],
    [args.get<Size | null>('start') ?? 0, args.get<Size | null>('end') ?? TO_THE_END, args.get('step')],
  );

const narrowing: Lowering = (b, args) => {
  const rest = slice(b, b.input(args.self), [args.dim], [args.get('start'), TO_THE_END, 1]);
  return slice(b, rest, [args.dim], [0, args.get('length'), 1]);
};

const selection: Lowering = (b, args) =>
  b.op('Gather', [b.input(args.self), b.operand(args.index, 'int64')], { axis: args.dim });

const concatenation: Lowering = (b, { tensors, dim }, out) =>
  b.op(
    'Concat',
    // An empty vector joins tensors of any rank.
    tensors.filter(({ rank }) => rank === out.rank).map((part) => b.operand(part, out.dtype)),
    { axis: dim },
  );

const stacking: Lowering = (b, { tensors, dim }, out) =>
  b.op(
    'Concat',
    tensors.map((part) => b.op('Unsqueeze', [b.operand(part, out.dtype), b.literal([dim])])),
    { axis: dim },
  );

const arange: Lowering = (b, args, out) => {
  const bounds = [
    args.get<Size | undefined>('start') ?? 0,
    args.get<Size>('end'),
    args.get<Size | undefined>('step') ?? 1,
  ];
  return b.op(
    'Range',
    bounds.map((bound) => b.operand(bound, out.dtype)),
  );
};

/** The operator table's operators that make, cut, join, rearrange or describe tensors. */
export const SHAPE_OPERATORS: Operators = {
  'view _unsafe_view reshape flatten unflatten squeeze unsqueeze': {
    runsAs: 'reshape',
    channels: 'reshape',
    onnx: reshape,
  },
  'view_as reshape_as': { onnx: reshape },
  'expand expand_as broadcast_to': {
    runsAs: 'expansion',
    onnx: (b, { self }, out) => b.op('Expand', [b.input(self), b.sizes(out.dims)]),
  },
  'contiguous to _to_copy clone detach alias cpu': {
    runsAs: 'identity',
    channels: 'elementwise',
    onnx: conversion,
  },
  'type_as lift_fresh lift_fresh_copy resolve_conj resolve_neg': { onnx: conversion },
  copy: { onnx: (b, args, out) => b.op('Expand', [b.operand(args.at(1), out.dtype), b.sizes(out.dims)]) },
  'repeat tile': { onnx: repeat },
  roll: { onnx: roll },
  meshgrid: { onnx: meshgrid },
  'movedim moveaxis': { onnx: moveDims },
  pixel_unshuffle: { onnx: pixelUnshuffle },
  mT: { onnx: (b, { self }) => transpose(b, b.input(self), self.rank, -2, -1) },
  repeat_interleave: { onnx: repeatInterleave },
  permute: { runsAs: 'permutation', channels: 'permutation', onnx: permutation },
  'transpose swapaxes swapdims': {
    runsAs: 'transposition',
    channels: 'transposition',
    onnx: (b, args, out) => transpose(b, b.input(args.self), out.rank, args.at(1), args.at(2)),
  },
  't numpy_T': { onnx: (b, { self }) => b.op('Transpose', [b.input(self)]) },
  pixel_shuffle: {
    onnx: (b, args) => b.op('DepthToSpace', [b.input(args.self)], { blocksize: args.at(1), mode: 'CRD' }),
  },

  slice: { onnx: slicing },
  narrow: { onnx: narrowing },
  flip: {
    onnx: (b, args) => slice(b, b.input(args.self), [args.at<number[]>(1)].flat(), [-1, -TO_THE_END, -1]),
  },
  select: { runsAs: 'selection', channels: 'reduction', onnx: selection },
  index_select: { onnx: selection },
  'split split_with_sizes chunk unsafe_split unsafe_chunk tensor_split': { onnx: split },
  unbind: {
    onnx: (b, { self, dim }, _, outputs) =>
      outputs.map((__, at) => b.op('Gather', [b.input(self), b.literal(at)], { axis: dim })),
  },
  'cat concat concatenate': { runsAs: 'concatenation', channels: 'concatenation', onnx: concatenation },
  stack: { onnx: stacking },
  tril: { onnx: triangle(false) },
  triu: { onnx: triangle(true) },
  'pad constant_pad_nd': { channels: 'padding', onnx: pad() },
  'reflection_pad1d reflection_pad2d reflection_pad3d': { onnx: pad('reflect') },
  'replication_pad1d replication_pad2d replication_pad3d': { onnx: pad('replicate') },

  'full full_like new_full': { onnx: filled((args) => args.get('fill_value')) },
  'zeros zeros_like new_zeros zero empty empty_like new_empty': { onnx: filled(() => 0) },
  'ones ones_like new_ones': { onnx: filled(() => 1) },
  fill: { onnx: filled((args) => args.get('value')) },
  'scalar_tensor NumToTensor': { onnx: (b, args, out) => b.operand(args.at(0), out.dtype) },
  arange: { onnx: arange },
  one_hot: {
    onnx: (b, { self }, out) =>
      b.op('OneHot', [b.input(self), b.operand(out.dims[out.rank - 1], 'int64'), b.literal([0, 1])]),
  },
  'rand rand_like randn randn_like randint randint_like randperm random': { isRandom: true },
  'size sym_size stride sym_stride numel sym_numel dim len dtype device layout type requires_grad': {
    describesShape: true,
  },
  'is_contiguous is_floating_point is_complex is_signed is_leaf is_nested is_sparse is_quantized is_meta is_cpu is_cuda is_mkldnn':
    { describesShape: true },
};
