// Pooling and resizing.
import { product, range } from '../../common/numbers.js';
import { tensor } from '../../tensor/create.js';
import type { Value } from '../graph.js';
import type { Args, Attributes, Builder, Lowering, Size } from './lowering.js';
import type { Operators } from './traits.js';

/** A pool's window along each axis. */
interface Window {
  kernel: number[];
  stride: number[];
  padding: number[];
  dilation: number[];
}

function windowOf(b: Builder, args: Args): Window {
  const dims = args.self.rank - 2;
  const kernel = b.fixed(args.kernel_size, dims);
  const stride = b.fixed(args.stride, dims);
  return {
    kernel,
    stride: stride.length > 0 ? stride : kernel,
    padding: b.fixed(args.padding as Size, dims),
    dilation: b.fixed(args.dilation ?? 1, dims),
  };
}

const hasFixedSides = ({ dims }: Value): boolean => dims.slice(2).every((size) => typeof size === 'number');

/** ONNX's `ceil_mode` may give a window more than PyTorch's, so known sides get the padding that it amounts to. */
function attributesOf(b: Builder, args: Args, out: Value): Attributes {
  const { kernel, stride, padding, dilation } = windowOf(b, args);
  const common = { kernel_shape: kernel, strides: stride };
  const roundsUp = args.get<boolean>('ceil_mode');
  if (!roundsUp || !hasFixedSides(args.self)) {
    return { ...common, pads: [...padding, ...padding], ceil_mode: roundsUp };
  }
  const [from, to] = [args.self, out].map(({ dims }) => b.fixed(dims.slice(2)));
  const after = to.map((count, axis) => {
    const reach = (count - 1) * stride[axis] + dilation[axis] * (kernel[axis] - 1) + 1;
    return Math.max(0, reach - padding[axis] - from[axis]);
  });
  return { ...common, pads: [...padding, ...after] };
}

const maxPool: Lowering = (b, args, out) =>
  b.op('MaxPool', [b.input(args.self)], {
    ...attributesOf(b, args, out),
    dilations: windowOf(b, args).dilation,
  });

const averagePool: Lowering = (b, args, out) => {
  const { kernel, stride, padding } = windowOf(b, args);
  const divisor = args.get<number | null | undefined>('divisor_override');
  const countsPadding = Boolean(divisor) || args.get<boolean>('count_include_pad');
  const mean = b.op('AveragePool', [b.input(args.self)], {
    ...attributesOf(b, args, out),
    count_include_pad: countsPadding,
  });
  const roundsUp = args.get<boolean>('ceil_mode');
  if (divisor) {
    if (roundsUp) b.fixed(args.self.dims.slice(2));
    return b.op('Mul', [mean, b.literal(product(kernel) / divisor, out.dtype)]);
  }
  if (!countsPadding || !roundsUp || !hasFixedSides(args.self)) return mean;
  // What a last window has beyond the padding does not count.
  const [from, to] = [args.self, out].map(({ dims }) => b.fixed(dims.slice(2)));
  return to.reduce((x, count, axis) => {
    const gains = range(count).map(
      (at) => kernel[axis] / Math.min(kernel[axis], from[axis] + 2 * padding[axis] - at * stride[axis]),
    );
    const shape = to.map((size, other) => (other === axis ? size : 1));
    return gains.every((gain) => gain === 1)
      ? x
      : b.op('Mul', [x, b.constant(tensor(gains, { shape, dtype: out.dtype }))]);
  }, mean);
};

/** Windows of unequal size, along one axis. Each is gathered at the size of the largest. */
function unevenPool(
  b: Builder,
  kind: 'Average' | 'Max',
  x: string,
  out: Value,
  axis: number,
  length: number,
): string {
  const [count] = b.fixed(out.dims[axis]);
  const windows = range(count).map((at) => {
    const start = Math.floor((at * length) / count);
    return { start, size: Math.ceil(((at + 1) * length) / count) - start };
  });
  const taps = range(Math.max(...windows.map(({ size }) => size)));
  const positions = windows.map(({ start, size }) => taps.map((tap) => start + Math.min(tap, size - 1)));
  const gathered = b.op('Gather', [x, b.constant(tensor(positions, { dtype: 'int64' }))], { axis });
  if (kind === 'Max') return b.op('ReduceMax', [gathered], { axes: [axis + 1], keepdims: 0 });
  const shares = windows.flatMap(({ size }) => taps.map((tap) => (tap < size ? 1 / size : 0)));
  const shape = [count, taps.length, ...out.dims.slice(axis + 1).map(() => 1)];
  const weighted = b.op('Mul', [gathered, b.constant(tensor(shares, { shape, dtype: out.dtype }))]);
  return b.op('ReduceSum', [weighted, b.literal([axis + 1])], { keepdims: 0 });
}

const adaptivePool =
  (kind: 'Average' | 'Max'): Lowering =>
  (b, { self }, out) => {
    if (out.dims.slice(2).every((size) => size === 1)) return b.op(`Global${kind}Pool`, [b.input(self)]);
    const [from, to] = [self, out].map(({ dims }) => b.fixed(dims.slice(2)));
    const kernel = from.map((size, axis) => size / to[axis]);
    if (kernel.every(Number.isInteger)) {
      return b.op(`${kind}Pool`, [b.input(self)], { kernel_shape: kernel, strides: kernel });
    }
    return from.reduce((x, length, side) => unevenPool(b, kind, x, out, side + 2, length), b.input(self));
  };

/** By a list, or by one argument for each axis. */
function scaleFactorsOf(args: Args): number[] | undefined {
  const single = ['scales', 'scales_d', 'scales_h', 'scales_w'].flatMap(
    (name) => args.get<number | null>(name) ?? [],
  );
  const factors = args.get<number[] | null | undefined>('scale_factors') ?? single;
  return factors.length === args.at(0).rank - 2 ? factors : undefined;
}

const resize =
  (mode: 'nearest' | 'linear' | 'cubic', isCentred: boolean = true): Lowering =>
  (b, args, out) => {
    const factors = scaleFactorsOf(args);
    const target = factors ? [b.literal([1, 1, ...factors], 'float32')] : ['', b.sizes(out.dims)];
    const centres = isCentred ? 'half_pixel' : 'asymmetric';
    return b.op('Resize', [b.input(args.at(0)), '', ...target], {
      mode,
      coordinate_transformation_mode: args.get<boolean>('align_corners') ? 'align_corners' : centres,
      nearest_mode: mode === 'nearest' && isCentred ? 'round_prefer_ceil' : 'floor',
    });
  };

const gridSample: Lowering = (b, args) =>
  b.op('GridSample', [b.input(args.at(0)), b.input(args.at(1))], {
    mode: ['bilinear', 'nearest', 'bicubic'][args.at<number>(2)],
    padding_mode: ['zeros', 'border', 'reflection'][args.at<number>(3)],
    align_corners: args.at<boolean>(4),
  });

/** The operator table's pooling and resizing. */
export const POOLING_OPERATORS: Operators = {
  max_pool2d: { runsAs: 'maxPool', channels: 'spatial', onnx: maxPool },
  max_pool1d: { runsAs: 'maxPool', channels: 'sequential', onnx: maxPool },
  max_pool3d: { runsAs: 'maxPool', onnx: maxPool },
  avg_pool2d: { runsAs: 'averagePool', channels: 'spatial', onnx: averagePool },
  avg_pool1d: { runsAs: 'averagePool', channels: 'sequential', onnx: averagePool },
  avg_pool3d: { runsAs: 'averagePool', onnx: averagePool },
  adaptive_avg_pool2d: { runsAs: 'adaptivePool', channels: 'spatial', onnx: adaptivePool('Average') },
  adaptive_avg_pool1d: { runsAs: 'adaptivePool', channels: 'sequential', onnx: adaptivePool('Average') },
  adaptive_avg_pool3d: { runsAs: 'adaptivePool', onnx: adaptivePool('Average') },
  adaptive_max_pool2d: { channels: 'spatial', onnx: adaptivePool('Max') },
  adaptive_max_pool1d: { channels: 'sequential', onnx: adaptivePool('Max') },
  adaptive_max_pool3d: { onnx: adaptivePool('Max') },
  upsample_nearest2d: { channels: 'spatial', onnx: resize('nearest', false) },
  upsample_nearest1d: { channels: 'sequential', onnx: resize('nearest', false) },
  upsample_nearest3d: { onnx: resize('nearest', false) },
  '_upsample_nearest_exact1d _upsample_nearest_exact2d _upsample_nearest_exact3d': {
    onnx: resize('nearest'),
  },
  upsample_bilinear2d: { channels: 'spatial', onnx: resize('linear') },
  upsample_linear1d: { channels: 'sequential', onnx: resize('linear') },
  upsample_trilinear3d: { onnx: resize('linear') },
  upsample_bicubic2d: { channels: 'spatial', onnx: resize('cubic') },
  upsample_lanczos2d: { channels: 'spatial' },
  'grid_sampler grid_sampler_2d': { onnx: gridSample },
};
