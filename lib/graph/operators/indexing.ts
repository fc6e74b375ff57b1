// Operators that pick elements, or put them, by other tensors.
import { range } from '../../common/numbers.js';
import { type Node, Value } from '../graph.js';
import { type Args, axisOf, type Builder, type Lowering, type Size } from './lowering.js';
import { slice, TO_THE_END } from './shapes.js';
import type { Operators, Selection } from './traits.js';

/** Python's `x[i, :, j]`, for GatherND and ScatterND. */
interface Indexing {
  /** The dimensions of `x`, those that are indexed first. */
  order: number[];
  /** `[...block, indexed dimensions]`, where the block is the indices' common shape. */
  coordinates: string;
  /** Takes `[...block, ...other dimensions]` to the order of PyTorch's result. */
  resultOrder: number[];
}

const isMask = (index: Value): boolean => index.dtype === 'bool' || index.dtype === 'uint8';
const inverseOf = (order: number[]): number[] => order.map((_, dim) => order.indexOf(dim));

function permuted(b: Builder, x: string, perm: number[]): string {
  return perm.every((dim, at) => dim === at) ? x : b.op('Transpose', [x], { perm });
}

/** A mask stands for one list of positions for each of its dimensions. */
function positionsOf(b: Builder, index: Value): string[] {
  if (!isMask(index)) return [b.operand(index, 'int64')];
  const found = b.op('NonZero', [b.input(index)]);
  return range(index.rank).map((dim) => b.op('Gather', [found, b.literal(dim)]));
}

function indexingOf(b: Builder, { rank }: Value, indices: (Value | null)[]): Indexing {
  const byDim = indices.flatMap((index) => (index ? positionsOf(b, index) : ['']));
  const indexed = range(rank).filter((dim) => byDim.at(dim));
  const others = range(rank).filter((dim) => !indexed.includes(dim));
  const block = b.op('Shape', [indexed.map((dim) => byDim[dim]).reduce((a, c) => b.op('Add', [a, c]))]);
  const columns = indexed.map((dim) =>
    b.op('Unsqueeze', [b.op('Expand', [byDim[dim], block]), b.literal([-1])]),
  );
  const blockRank = Math.max(
    ...indices.map((index) => (!index || isMask(index) ? Number(index !== null) : index.rank)),
  );
  // Indexed dimensions that are adjacent keep their place, and others go first.
  const place = indexed.every((dim, at) => dim === indexed[0] + at) ? indexed[0] : 0;
  return {
    order: [...indexed, ...others],
    coordinates: b.op('Concat', columns, { axis: -1 }),
    resultOrder: others.map((_, at) => blockRank + at).toSpliced(place, 0, ...range(blockRank)),
  };
}

const index: Lowering = (b, args) => {
  const indices = args.get<(Value | null)[]>('indices');
  const [only, ...others] = indices.filter((positions) => positions !== null);
  if (others.length === 0 && !isMask(only)) {
    return b.op('Gather', [b.input(args.self), b.input(only)], { axis: indices.indexOf(only) });
  }
  const { order, coordinates, resultOrder } = indexingOf(b, args.self, indices);
  return permuted(b, b.op('GatherND', [permuted(b, b.input(args.self), order), coordinates]), resultOrder);
};

const indexPut: Lowering = (b, args, out) => {
  const { order, coordinates, resultOrder } = indexingOf(b, args.self, args.get('indices'));
  const whole = permuted(b, b.input(args.self), order);
  const replaced = permuted(b, b.op('GatherND', [whole, coordinates]), resultOrder);
  const values = b.op('Expand', [b.operand(args.get<Value>('values'), out.dtype), b.op('Shape', [replaced])]);
  const reduction = args.get<boolean>('accumulate') ? 'add' : undefined;
  const updates = permuted(b, values, inverseOf(resultOrder));
  return permuted(b, b.op('ScatterND', [whole, coordinates, updates], { reduction }), inverseOf(order));
};

/** The first mask among the indices, and where its elements lie in the result. */
function maskedIndex(node: Node): Selection | undefined {
  const indices = node.args[1] as (Value | null)[];
  const by = indices.find((own) => own && isMask(own) && !own.constant);
  return by ? { by, isMask: true, dim: indices.findIndex((own) => own !== null) } : undefined;
}

function scattered(b: Builder, args: Args, out: Value, how: string | undefined): string {
  const reductions: Partial<Record<string, string>> = {
    add: 'add',
    sum: 'add',
    multiply: 'mul',
    prod: 'mul',
  };
  const reduction = how && (reductions[how] ?? b.refuse(`the reduction '${how}' is not in ONNX's opset 17`));
  const source = args.at<Value | number>(3);
  const sizes = b.sizes(args.index.dims);
  const given = b.operand(source, out.dtype);
  // A source may be larger than the index.
  const updates =
    source instanceof Value && source.rank > 0
      ? b.op('Slice', [given, b.literal(args.index.dims.map(() => 0)), sizes])
      : b.op('Expand', [given, sizes]);
  const put = (into: string, values: string, own?: string): string =>
    b.op('ScatterElements', [into, b.input(args.index), values], { axis: args.dim, reduction: own });
  const neutral = (): string => b.op('Expand', [b.literal(Number(reduction === 'mul'), out.dtype), sizes]);
  const self = b.input(args.self);
  return put(
    args.get<boolean | undefined>('include_self') === false ? put(self, neutral()) : self,
    updates,
    reduction,
  );
}

/** `self` with `source` at these positions along `dim`. */
function withSlices(
  b: Builder,
  { self, dim }: Args,
  positions: (all: string) => string,
  source: string,
): string {
  const axis = axisOf(dim, self.rank);
  const order = [axis, ...range(self.rank).filter((other) => other !== axis)];
  const all = b.op('Range', [b.literal(0), b.operand(self.dims[axis], 'int64'), b.literal(1)]);
  const coordinates = b.op('Unsqueeze', [positions(all), b.literal([1])]);
  const [whole, part] = [b.input(self), source].map((x) => permuted(b, x, order));
  return permuted(b, b.op('ScatterND', [whole, coordinates, part]), inverseOf(order));
}

const sliceScatter: Lowering = (b, args) => {
  const start = args.get<Size | null>('start') ?? 0;
  const end = args.get<Size | null>('end') ?? TO_THE_END;
  return withSlices(
    b,
    args,
    (all) => slice(b, all, [0], [start, end, args.get('step')]),
    b.input(args.at(1)),
  );
};

const selectScatter: Lowering = (b, args) =>
  withSlices(
    b,
    args,
    (all) => b.op('Gather', [all, b.sizes([args.get('index')])]),
    b.op('Unsqueeze', [b.input(args.at(1)), b.literal([args.dim])]),
  );

const maskedSelect: Lowering = (b, args) => {
  const both = [b.input(args.self), b.input(args.at(1))];
  const widened = both.map((x, at) => b.op('Expand', [x, b.op('Shape', [both[1 - at]])]));
  return b.op(
    'Compress',
    widened.map((x) => b.reshape(x, [-1])),
  );
};

const suppression: Lowering = (b, args) => {
  const boxes = b.op('Unsqueeze', [b.input(args.at(0)), b.literal([0])]);
  const scores = b.op('Unsqueeze', [b.input(args.at(1)), b.literal([0, 1])]);
  const limits = [b.literal([2 ** 31 - 1]), b.literal([args.at<number>(2)], 'float32')];
  return b.op('Gather', [b.op('NonMaxSuppression', [boxes, scores, ...limits]), b.literal(2)], { axis: 1 });
};

const BAG_MODES = ['sum', 'mean', 'max'];

/** Only its first result, the bags' values. */
const embeddingBag: Lowering = (b, args, out) => {
  const mode = BAG_MODES[args.get('mode')];
  const ids = b.operand(args.at(1), 'int64');
  const starts = b.operand(args.at(2), 'int64');
  const n = (value: number): string => b.literal(value, out.dtype);
  const column = (x: string): string => b.op('Unsqueeze', [x, b.literal([-1])]);
  const marks = b.op('Expand', [b.literal(0), b.op('Add', [b.op('Shape', [ids]), b.literal(1)])]);
  const ones = b.op('Expand', [b.literal(1), b.op('Shape', [starts])]);
  const begun = b.op('CumSum', [
    b.op('ScatterElements', [marks, starts, ones], { reduction: 'add' }),
    b.literal(0),
  ]);
  const bags = column(b.op('Sub', [slice(b, begun, [0], [0, -1, 1]), b.literal(1)]));
  const counts = b.op('Not', [
    b.op('Equal', [column(ids), b.literal(args.get<number | null>('padding_idx') ?? -1)]),
  ]);
  const given = args.get<Value | null>('per_sample_weights');
  const shares = b.op('Where', [counts, given ? column(b.input(given)) : n(1), n(0)]);
  const rows = b.op('Gather', [b.input(args.weight), ids]);
  // With a last offset, there is a bag more, for what follows it.
  const summed = (x: string, width: Size): string => {
    const empty = b.op('Expand', [
      n(0),
      b.op('Concat', [b.op('Shape', [starts]), b.sizes([width])], { axis: 0 }),
    ]);
    return slice(b, b.op('ScatterND', [empty, bags, x], { reduction: 'add' }), [0], [0, out.dims[0], 1]);
  };
  if (mode === 'max') {
    const numbers = b.op('Range', [b.literal(0), b.operand(out.dims[0], 'int64'), b.literal(1)]);
    const isIn = b.op('And', [b.op('Equal', [column(column(numbers)), bags]), counts]);
    const largest = b.op('ReduceMax', [b.op('Where', [isIn, rows, n(-Infinity)])], {
      axes: [1],
      keepdims: 0,
    });
    return b.op('Where', [b.op('Greater', [summed(shares, 1), n(0)]), largest, n(0)]);
  }
  const sums = summed(b.op('Mul', [rows, shares]), out.dims[1]);
  return mode === 'sum' ? sums : b.op('Div', [sums, b.op('Max', [summed(shares, 1), n(1)])]);
};

const selectsBy =
  (position: number, isMask: boolean) =>
  (node: Node): Selection => ({ by: node.args[position] as Value, isMask, dim: 0 });
const nonzero = (b: Builder, { self }: Args): string => b.op('NonZero', [b.input(self)]);

/** The operator table's operators that pick or put elements by other tensors. */
export const INDEXING_OPERATORS: Operators = {
  'index _unsafe_index': { onnx: index, selects: maskedIndex },
  'index_put _index_put_impl': { onnx: indexPut },
  gather: {
    onnx: (b, args) => b.op('GatherElements', [b.input(args.self), b.input(args.index)], { axis: args.dim }),
  },
  'scatter scatter_reduce': { onnx: (b, args, out) => scattered(b, args, out, args.get('reduce')) },
  scatter_add: { onnx: (b, args, out) => scattered(b, args, out, 'add') },
  slice_scatter: { onnx: sliceScatter },
  select_scatter: { onnx: selectScatter },
  nonzero: { selects: selectsBy(0, true), onnx: (b, args) => b.op('Transpose', [nonzero(b, args)]) },
  masked_select: { selects: selectsBy(1, true), onnx: maskedSelect },
  nms: { selects: selectsBy(0, false), onnx: suppression },
  'embedding_bag _embedding_bag _embedding_bag_forward_only': { factors: ['weight'], onnx: embeddingBag },
};
