import { range } from '../../common/numbers.js';
import { binary, formula, type Formula } from './formula.js';
import type { Args, Builder, Lowering, Size } from './lowering.js';
import type { Operators } from './traits.js';

function reducedAxes(args: Args): number[] {
  const dims = [args.get<number | number[] | null>('dim') ?? []].flat();
  return dims.length > 0 ? dims : range(args.self.rank);
}

function reduce(
  b: Builder,
  opType: string,
  x: string,
  args: Args,
  keepdims: boolean = args.keepdim ?? false,
): string {
  const axes = reducedAxes(args);
  if (axes.length === 0) return x;
  return opType === 'ReduceSum'
    ? b.op(opType, [x, b.literal(axes)], { keepdims })
    : b.op(opType, [x], { axes, keepdims });
}

const reduction = (opType: string): Lowering => formula((b, x, _, args) => reduce(b, opType, x, args));
const truth =
  (opType: string): Lowering =>
  (b, args) =>
    b.cast(reduce(b, opType, b.cast(b.operand(args.self, 'bool'), 'bool', 'int32'), args), 'int32', 'bool');

const position =
  (opType: string): Lowering =>
  (b, { self, dim, keepdim }, out) =>
    typeof dim === 'number'
      ? b.op(opType, [b.input(self)], { axis: dim, keepdims: keepdim })
      : b.reshape(b.op(opType, [b.reshape(b.input(self), [-1])]), out.dims);

const extreme =
  (name: 'Max' | 'Min'): Lowering =>
  (b, args, out, outputs) => {
    if (args.other !== undefined) return binary(name)(b, args, out, outputs);
    const lowerings = [reduction(`Reduce${name}`), position(`Arg${name}`)];
    return outputs.flatMap((output, index) => lowerings[index](b, args, output, outputs));
  };

const variance: Formula = (b, x, n, args) => {
  const centred = b.op('Sub', [x, reduce(b, 'ReduceMean', x, args, true)]);
  const count = reducedAxes(args)
    .map((axis) => n(args.self.dims.at(axis) ?? 1))
    .reduce((a, c) => b.op('Mul', [a, c]));
  const correction =
    args.get<number | null>('correction') ?? Number(args.get<boolean | undefined>('unbiased') ?? true);
  return b.op('Div', [reduce(b, 'ReduceSumSquare', centred, args), b.op('Sub', [count, n(correction)])]);
};

const norm: Formula = (b, x, _, args) => {
  const order = args.at<number | null>(1) ?? 2;
  if (order !== 1 && order !== 2) b.refuse('only the 1-norm and the 2-norm are exported');
  return reduce(b, `ReduceL${order}`, x, args);
};

/** The values and the indices of the `count` largest or least. */
function topK(b: Builder, { self, dim }: Args, count: Size, largest: boolean): string[] {
  return b.ops('TopK', [b.input(self), b.sizes([count])], { axis: dim, largest }, 2);
}

/** The operator table's reductions and searches. */
export const REDUCTION_OPERATORS: Operators = {
  sum: { channels: 'reduction', onnx: reduction('ReduceSum') },
  mean: { runsAs: 'mean', channels: 'reduction', onnx: reduction('ReduceMean') },
  amax: { channels: 'reduction', onnx: reduction('ReduceMax') },
  amin: { channels: 'reduction', onnx: reduction('ReduceMin') },
  max: { onnx: extreme('Max') },
  min: { onnx: extreme('Min') },
  prod: { onnx: reduction('ReduceProd') },
  logsumexp: { onnx: reduction('ReduceLogSumExp') },
  argsort: { onnx: (b, args) => topK(b, args, args.self.dims.at(args.dim) ?? 1, args.get('descending'))[1] },
  argmax: { onnx: position('ArgMax') },
  argmin: { onnx: position('ArgMin') },
  all: { onnx: truth('ReduceMin') },
  any: { onnx: truth('ReduceMax') },
  var: { onnx: formula(variance) },
  std: { onnx: formula((b, ...rest) => b.op('Sqrt', [variance(b, ...rest)])) },
  'linalg_vector_norm norm': { onnx: formula(norm) },
  cumsum: { onnx: formula((b, x, _, { dim }) => b.op('CumSum', [x, b.literal(dim)])) },
  topk: { onnx: (b, args) => topK(b, args, args.get('k'), args.get('largest')) },
  sort: { onnx: (b, args) => topK(b, args, args.self.dims.at(args.dim) ?? 1, args.get('descending')) },
};
