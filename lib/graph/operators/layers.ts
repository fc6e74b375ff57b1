// The operators behind layers: products, convolutions, normalisation, pooling and attention.
import { range } from '../../common/numbers.js';
import type { Value } from '../graph.js';
import type { Args, Attributes, Builder, Lowering, Size } from './lowering.js';
import { biasInput, convolutionInputs, transposedInput } from './quantization.js';
import { transpose } from './shapes.js';
import type { Operators } from './traits.js';

const linear: Lowering = (b, { input, weight, bias }) => {
  if (input.rank === 2) {
    return b.op('Gemm', [b.input(input), b.input(weight), biasInput(b, input, weight, bias)], { transB: 1 });
  }
  const product = b.op('MatMul', [b.input(input), transposedInput(b, weight)]);
  return bias ? b.op('Add', [product, b.input(bias)]) : product;
};

function convolution(b: Builder, args: Args, transposed: boolean): string {
  const { input, weight, bias, padding } = args;
  if (input.rank !== weight.rank) b.refuse('its input needs a batch dimension');
  const kernel = b.fixed(weight.dims).slice(2);
  const dilations = b.fixed(args.dilation, kernel.length);
  const spans = kernel.map((size, axis) => (padding === 'same' ? dilations[axis] * (size - 1) : 0));
  const [before, after] =
    typeof padding === 'string'
      ? [spans.map((span) => Math.floor(span / 2)), spans.map((span) => Math.ceil(span / 2))]
      : [b.fixed(padding, kernel.length), b.fixed(padding, kernel.length)];
  const attributes = {
    kernel_shape: kernel,
    strides: b.fixed(args.stride, kernel.length),
    pads: [...before, ...after],
    dilations,
    group: args.get('groups'),
  };
  if (!transposed) {
    return b.op(
      'Conv',
      [...convolutionInputs(b, input, weight, attributes.group), biasInput(b, input, weight, bias)],
      attributes,
    );
  }
  return b.op(
    'ConvTranspose',
    [input, weight, bias].map((value) => b.input(value)),
    { ...attributes, output_padding: b.fixed(args.get('output_padding'), kernel.length) },
  );
}

/** A normalisation's weight or bias, or the constant that stands for an absent one. */
function orFilled(
  b: Builder,
  value: Value | null,
  fill: number,
  like: Value,
  shape: readonly Size[],
): string {
  return value ? b.input(value) : b.op('Expand', [b.literal(fill, like.dtype), b.sizes(shape)]);
}

const batchNorm: Lowering = (b, args) => {
  const { input, weight, bias } = args;
  if (args.get<boolean>('training')) b.refuse('it uses batch statistics; give it running ones');
  const affine = [
    orFilled(b, weight, 1, input, [input.dims[1]]),
    orFilled(b, bias, 0, input, [input.dims[1]]),
  ];
  const statistics = [b.input(args.get('running_mean')), b.input(args.get('running_var'))];
  return b.op('BatchNormalization', [b.input(input), ...affine, ...statistics], {
    epsilon: { float: args.eps },
  });
};

function groupNorm(b: Builder, { input, weight, bias, eps }: Args, groups: number): string {
  const grouped = b.op('Reshape', [b.input(input), b.literal([0, groups, -1])]);
  const identity = [1, 0].map((fill) => b.literal(new Array<number>(groups).fill(fill), input.dtype));
  const normal = b.op('InstanceNormalization', [grouped, ...identity], { epsilon: { float: eps } });
  const perChannel = (value: Value): string =>
    b.reshape(b.input(value), [-1, ...input.dims.slice(2).map(() => 1)]);
  let result = b.op('Reshape', [normal, b.op('Shape', [b.input(input)])]);
  if (weight) result = b.op('Mul', [result, perChannel(weight)]);
  return bias ? b.op('Add', [result, perChannel(bias)]) : result;
}

const rmsNorm: Lowering = (b, args) => {
  const x = b.input(args.input);
  const axes = args.at<Size[]>(1).map((_, index) => -1 - index);
  const meanSquare = b.op('ReduceMean', [b.op('Mul', [x, x])], { axes });
  const normal = b.op('Div', [
    x,
    b.op('Sqrt', [b.op('Add', [meanSquare, b.literal(args.eps ?? 2 ** -23, args.input.dtype)])]),
  ]);
  return args.weight ? b.op('Mul', [normal, b.input(args.weight)]) : normal;
};

function window(b: Builder, args: Args): Attributes {
  const dims = args.self.rank - 2;
  const kernel = b.fixed(args.kernel_size, dims);
  const stride = b.fixed(args.stride, dims);
  const pads = b.fixed(args.padding as Size, dims);
  return {
    kernel_shape: kernel,
    strides: stride.length > 0 ? stride : kernel,
    pads: [...pads, ...pads],
    ceil_mode: args.get<boolean>('ceil_mode'),
  };
}

const adaptivePool =
  (kind: 'Average' | 'Max'): Lowering =>
  (b, { self }, out) => {
    if (out.dims.slice(2).every((size) => size === 1)) return b.op(`Global${kind}Pool`, [b.input(self)]);
    const [from, to] = [self, out].map(({ dims }) => b.fixed(dims.slice(2)));
    const kernel = from.map((size, axis) => size / to[axis]);
    if (!kernel.every(Number.isInteger)) {
      b.refuse(`the output size ${to.join('x')} does not divide ${from.join('x')}`);
    }
    return b.op(`${kind}Pool`, [b.input(self)], { kernel_shape: kernel, strides: kernel });
  };

const resize =
  (mode: 'nearest' | 'linear'): Lowering =>
  (b, args, out) => {
    const factors = args.get<number[] | null | undefined>('scale_factors');
    const target = factors ? [b.literal([1, 1, ...factors], 'float32')] : ['', b.sizes(out.dims)];
    const linearCentres = args.get<boolean>('align_corners') ? 'align_corners' : 'half_pixel';
    const centres = mode === 'nearest' ? 'asymmetric' : linearCentres;
    return b.op('Resize', [b.input(args.at(0)), '', ...target], {
      mode,
      coordinate_transformation_mode: centres,
      nearest_mode: 'floor',
    });
  };

const attention: Lowering = (b, args, out) => {
  const [query, key, value, mask] = range(4).map((index) => args.at(index));
  if (args.get('dropout_p') > 0 || args.get<boolean>('enable_gqa')) {
    b.refuse('dropout and grouped queries are not exported');
  }
  const scale = args.get<number | null>('scale') ?? b.fixed(query.dims.slice(-1))[0] ** -0.5;
  const products = b.op('MatMul', [b.input(query), transpose(b, b.input(key), key.rank, -2, -1)]);
  let scores = b.op('Mul', [products, b.literal(scale, out.dtype)]);
  const allow = (allowed: string): string =>
    b.op('Where', [allowed, scores, b.literal(-Infinity, out.dtype)]);
  if (args.get<boolean>('is_causal')) {
    const ones = b.op('Expand', [
      b.literal(1),
      b.sizes([query, key].map(({ dims, rank }) => dims[rank - 2])),
    ]);
    scores = allow(b.cast(b.op('Trilu', [ones], { upper: 0 }), 'int64', 'bool'));
  }
  if (mask) scores = mask.dtype === 'bool' ? allow(b.input(mask)) : b.op('Add', [scores, b.input(mask)]);
  return b.op('MatMul', [b.op('Softmax', [scores], { axis: -1 }), b.input(value)]);
};

const addmm: Lowering = (b, args) =>
  b.op(
    'Gemm',
    [1, 2, 0].map((index) => b.input(args.at(index))),
    { alpha: { float: args.get('alpha') }, beta: { float: args.get('beta') } },
  );

const einsum: Lowering = (b, args) =>
  b.op(
    'Einsum',
    args.tensors.map((operand) => b.input(operand)),
    { equation: args.at<string>(0).replaceAll(' ', '') },
  );

const embedding: Lowering = (b, args) => {
  const table = b.quantizedConstants.get(args.weight);
  const indices = b.input(args.at(1));
  if (!table || table.axis !== undefined) return b.op('Gather', [b.input(args.weight), indices]);
  // Looking up first dequantizes a few rows, not the whole table.
  const [codes, ...qparams] = b.quantizedParts(table);
  return b.op('DequantizeLinear', [b.op('Gather', [codes, indices]), ...qparams]);
};

const layerNorm: Lowering = (b, args) => {
  const { input, weight, bias, eps } = args;
  const shape = args.at<Size[]>(1);
  return b.op('LayerNormalization', [b.input(input), orFilled(b, weight, 1, input, shape), b.input(bias)], {
    axis: -shape.length,
    epsilon: { float: eps },
  });
};

const instanceNorm: Lowering = (b, args) =>
  args.get<boolean>('use_input_stats')
    ? groupNorm(b, args, b.fixed(args.input.dims[1])[0])
    : b.refuse('running statistics are not exported');

const maxPool: Lowering = (b, args) =>
  b.op('MaxPool', [b.input(args.self)], {
    ...window(b, args),
    dilations: b.fixed(args.dilation, args.self.rank - 2),
  });

const averagePool: Lowering = (b, args) =>
  b.op('AveragePool', [b.input(args.self)], {
    ...window(b, args),
    count_include_pad: args.get<boolean>('count_include_pad'),
  });

/** The operator table's products, convolutions, normalisation, pooling and attention. */
export const LAYER_OPERATORS: Operators = {
  linear: { runsAs: 'linear', channels: 'layer', onnx: linear },
  'matmul mm bmm': { onnx: (b, args) => b.op('MatMul', [b.input(args.at(0)), b.input(args.at(1))]) },
  addmm: { onnx: addmm },
  einsum: { onnx: einsum },
  'conv1d conv2d': {
    runsAs: 'convolution',
    channels: 'layer',
    onnx: (b, args) => convolution(b, args, false),
  },
  conv3d: { channels: 'layer', onnx: (b, args) => convolution(b, args, false) },
  'conv_transpose1d conv_transpose2d conv_transpose3d': {
    channels: 'transposedLayer',
    onnx: (b, args) => convolution(b, args, true),
  },
  'convolution _convolution _convolution_mode': {
    runsAs: 'convolution',
    channels: 'layer',
    onnx: (b, args) => convolution(b, args, args.get<boolean | undefined>('transposed') ?? false),
  },
  embedding: { onnx: embedding },

  batch_norm: { runsAs: 'batchNorm', channels: 'batchNorm', onnx: batchNorm },
  layer_norm: { runsAs: 'layerNorm', onnx: layerNorm },
  rms_norm: { runsAs: 'rmsNorm', onnx: rmsNorm },
  group_norm: { onnx: (b, args) => groupNorm(b, args, args.at(1)) },
  instance_norm: { onnx: instanceNorm },

  max_pool2d: { runsAs: 'maxPool', channels: 'spatial', onnx: maxPool },
  'max_pool1d max_pool3d': { runsAs: 'maxPool', onnx: maxPool },
  avg_pool2d: { runsAs: 'averagePool', channels: 'spatial', onnx: averagePool },
  'avg_pool1d avg_pool3d': { runsAs: 'averagePool', onnx: averagePool },
  adaptive_avg_pool2d: { runsAs: 'adaptivePool', channels: 'spatial', onnx: adaptivePool('Average') },
  'adaptive_avg_pool1d adaptive_avg_pool3d': { runsAs: 'adaptivePool', onnx: adaptivePool('Average') },
  adaptive_max_pool2d: { channels: 'spatial', onnx: adaptivePool('Max') },
  adaptive_max_pool1d: { onnx: adaptivePool('Max') },
  upsample_nearest2d: { channels: 'spatial', onnx: resize('nearest') },
  upsample_nearest1d: { onnx: resize('nearest') },
  upsample_bilinear2d: { channels: 'spatial', onnx: resize('linear') },
  upsample_linear1d: { onnx: resize('linear') },
  scaled_dot_product_attention: { onnx: attention },
  fused_attention: { runsAs: 'attention' },
  'upsample_bicubic2d upsample_lanczos2d': { channels: 'spatial' },
};
