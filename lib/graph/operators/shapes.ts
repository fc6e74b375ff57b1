// Operators that make, cut, join or rearrange tensors.
import { range } from '../../common/numbers.js';
import type { Builder, Operand, Size } from '../../interchange/onnx/builder.js';
import { Value } from '../graph.js';
import { type Args, axisOf, type Lowering, type Lowerings } from './lowering.js';

const TO_THE_END = Number.MAX_SAFE_INTEGER;

const filled =
  (value: (args: Args) => Operand): Lowering =>
  (b, args, out) =>
    b.op('Expand', [b.operand(value(args), out.dtype), b.sizes(out.dims)]);

function slice(b: Builder, x: string, axes: number[], bounds: [start: Size, end: Size, step: Size]): string {
  const [starts, ends, steps] = bounds.map((bound) => b.sizes(axes.map(() => bound)));
  return b.op('Slice', [x, starts, ends, b.literal(axes), steps]);
}

export function transpose(b: Builder, x: string, rank: number, first: number, second: number): string {
  const [i, j] = [axisOf(first, rank), axisOf(second, rank)];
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

const pad: Lowering = (b, args, out) => {
  const widths = args.at<Size[]>(1);
  const side = (end: number): Size[] =>
    range(out.rank).map((axis) => widths[2 * (out.rank - 1 - axis) + end] ?? 0);
  const mode = { constant: 'constant', reflect: 'reflect', replicate: 'edge' }[
    args.get<string | undefined>('mode') ?? 'constant'
  ];
  const inputs = [
    b.input(args.self),
    b.sizes([...side(0), ...side(1)]),
    b.operand(args.get<number | null>('value') ?? 0, out.dtype),
  ];
  return b.op('Pad', inputs, { mode: mode ?? b.refuse('circular padding is not exported') });
};

/** `x[..., i, ...]` with one tensor of positions. */
const index: Lowering = (b, args) => {
  const indices = args.get<(Value | null)[]>('indices');
  const [only, ...others] = indices.filter((positions) => positions !== null);
  if (others.length > 0 || only.dtype === 'bool')
    b.refuse('only indexing by one tensor of integers is exported');
  return b.op('Gather', [b.input(args.self), b.input(only)], { axis: indices.indexOf(only) });
};

export const SHAPES: Lowerings = {
  'view reshape flatten unflatten squeeze unsqueeze view_as reshape_as': (b, { self }, out) =>
    b.reshape(b.input(self), out.dims, self.dims),
  'expand expand_as broadcast_to': (b, { self }, out) => b.op('Expand', [b.input(self), b.sizes(out.dims)]),
  'to type_as contiguous clone detach alias lift_fresh': (b, { self }, out) =>
    out.dtype === 'float8_e4m3fn' ? b.refuse('FP8 tensors are not exported') : b.operand(self, out.dtype),
  'dropout feature_dropout': (b, args) =>
    args.get<boolean>('train') ? b.refuse('it is in training mode') : b.input(args.at(0)),
  copy: (b, args, out) => b.op('Expand', [b.operand(args.at(1), out.dtype), b.sizes(out.dims)]),
  repeat: (b, args, out) => {
    const aligned = [...new Array<number>(out.rank - args.self.rank).fill(1), ...args.self.dims];
    return b.op('Tile', [b.reshape(b.input(args.self), aligned), b.sizes(args.at(1))]);
  },
  repeat_interleave: (b, args, out) => {
    if (typeof args.dim !== 'number' || args.at(1) instanceof Value)
      b.refuse('it needs a dimension and one count');
    const axis = axisOf(args.dim, out.rank) + 1;
    const counts = range(out.rank + 1).map((other): Size => (other === axis ? args.at(1) : 1));
    return b.reshape(
      b.op('Tile', [b.op('Unsqueeze', [b.input(args.self), b.literal([axis])]), b.sizes(counts)]),
      out.dims,
    );
  },
  permute: (b, args, out) =>
    b.op('Transpose', [b.input(args.self)], {
      perm: args.at<number[]>(1).map((dim) => axisOf(dim, out.rank)),
    }),
  transpose: (b, args, out) => transpose(b, b.input(args.self), out.rank, args.at(1), args.at(2)),
  't numpy_T': (b, { self }) => b.op('Transpose', [b.input(self)]),
  pixel_shuffle: (b, args) =>
    b.op('DepthToSpace', [b.input(args.self)], { blocksize: args.at(1), mode: 'CRD' }),

  slice: (b, args) =>
    slice(
      b,
      b.input(args.self),
      [args.dim],
      [args.get<Size | null>('start') ?? 0, args.get<Size | null>('end') ?? TO_THE_END, args.get('step')],
    ),
  narrow: (b, args) => {
    const rest = slice(b, b.input(args.self), [args.dim], [args.get('start'), TO_THE_END, 1]);
    return slice(b, rest, [args.dim], [0, args.get('length'), 1]);
  },
  flip: (b, args) => slice(b, b.input(args.self), [args.at<number[]>(1)].flat(), [-1, -TO_THE_END, -1]),
  'select index_select': (b, args) =>
    b.op('Gather', [b.input(args.self), b.operand(args.index, 'int64')], { axis: args.dim }),
  index,
  gather: (b, args) => b.op('GatherElements', [b.input(args.self), b.input(args.index)], { axis: args.dim }),
  scatter: (b, args, out) => {
    const updates = b.op('Expand', [b.operand(args.at(3), out.dtype), b.sizes(args.index.dims)]);
    return b.op('ScatterElements', [b.input(args.self), b.input(args.index), updates], { axis: args.dim });
  },
  'split split_with_sizes chunk': split,
  unbind: (b, { self, dim }, _, outputs) =>
    outputs.map((__, at) => b.op('Gather', [b.input(self), b.literal(at)], { axis: dim })),
  'cat concat': (b, { tensors, dim }, out) =>
    b.op(
      'Concat',
      tensors.map((part) => b.operand(part, out.dtype)),
      { axis: dim },
    ),
  stack: (b, { tensors, dim }, out) =>
    b.op(
      'Concat',
      tensors.map((part) => b.op('Unsqueeze', [b.operand(part, out.dtype), b.literal([dim])])),
      { axis: dim },
    ),
  tril: triangle(false),
  triu: triangle(true),
  'pad constant_pad_nd': pad,

  'full full_like new_full': filled((args) => args.get('fill_value')),
  'zeros zeros_like new_zeros zero empty empty_like': filled(() => 0),
  'ones ones_like new_ones': filled(() => 1),
  fill: filled((args) => args.get('value')),
  'scalar_tensor NumToTensor': (b, args, out) => b.operand(args.at(0), out.dtype),
  arange: (b, args, out) => {
    const bounds = [
      args.get<Size | undefined>('start') ?? 0,
      args.get<Size>('end'),
      args.get<Size | undefined>('step') ?? 1,
    ];
    return b.op(
      'Range',
      bounds.map((bound) => b.operand(bound, out.dtype)),
    );
  },
  one_hot: (b, { self }, out) =>
    b.op('OneHot', [b.input(self), b.operand(out.dims[out.rank - 1], 'int64'), b.literal([0, 1])]),
};
