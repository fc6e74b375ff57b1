// The operators behind layers: products, convolutions, normalisation and attention.
import { range } from '../../common/numbers.js';
import type { Value } from '../graph.js';
import type { Args, Builder, Lowering, Size } from './lowering.js';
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

/** Gives each head of `query` its own copy of the keys or values that several share. */
function forEachHead(b: Builder, shared: Value, query: Value): string {
  const [own, wanted] = [shared, query].map(({ dims }) => dims.at(-3));
  if (typeof own !== 'number' || typeof wanted !== 'number' || own === wanted) return b.input(shared);
  const heads = range(wanted).map((head) => Math.floor((head * own) / wanted));
  return b.op('Gather', [b.input(shared), b.literal(heads)], { axis: -3 });
}

const attention: Lowering = (b, args, out) => {
  const [query, key, value, mask] = range(4).map((index) => args.at(index));
  if (args.get('dropout_p') > 0) b.refuse('it is in training mode');
  const n = (number: number): string => b.literal(number, out.dtype);
  const [keys, values] = [key, value].map((own) =>
    args.get<boolean>('enable_gqa') ? forEachHead(b, own, query) : b.input(own),
  );
  const scale = args.get<number | null>('scale') ?? b.fixed(query.dims.slice(-1))[0] ** -0.5;
  let scores = b.op('Mul', [
    b.op('MatMul', [b.input(query), transpose(b, keys, key.rank, -2, -1)]),
    n(scale),
  ]);
  // Finite, so that a row with no key to see gives no NaN.
  const lowest = n(out.dtype === 'float16' ? -6e4 : -3e38);
  if (args.get<boolean>('is_causal')) {
    const ones = b.op('Expand', [
      b.literal(1),
      b.sizes([query, key].map(({ dims, rank }) => dims[rank - 2])),
    ]);
    scores = b.op('Where', [b.cast(b.op('Trilu', [ones], { upper: 0 }), 'int64', 'bool'), scores, lowest]);
  }
  const attend = (): string => b.op('MatMul', [b.op('Softmax', [scores], { axis: -1 }), values]);
  if (!mask) return attend();
  const isAllowed =
    mask.dtype === 'bool' ? b.input(mask) : b.op('Greater', [b.operand(mask, out.dtype), n(-Infinity)]);
  if (mask.dtype !== 'bool') scores = b.op('Add', [scores, b.operand(mask, out.dtype)]);
  scores = b.op('Where', [isAllowed, scores, lowest]);
  // As in PyTorch, such a row is 0.
  return b.op('Mul', [attend(), b.op('ReduceMax', [b.cast(isAllowed, 'bool', out.dtype)], { axes: [-1] })]);
};

const baddbmm: Lowering = (b, args, out) => {
  const scaled = (x: string, factor: number): string =>
    factor === 1 ? x : b.op('Mul', [x, b.literal(factor, out.dtype)]);
  const products = scaled(b.op('MatMul', [b.input(args.at(1)), b.input(args.at(2))]), args.get('alpha'));
  return args.get('beta') === 0
    ? products
    : b.op('Add', [products, scaled(b.input(args.self), args.get('beta'))]);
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

const PRODUCT = ['input', 'weight'];

/** The operator table's products, convolutions, normalisation and attention. */
export const LAYER_OPERATORS: Operators = {
  linear: { factors: PRODUCT, runsAs: 'linear', channels: 'layer', onnx: linear },
  'matmul mm bmm': {
    factors: ['self', 'other', 'mat2'],
    onnx: (b, args) => b.op('MatMul', [b.input(args.at(0)), b.input(args.at(1))]),
  },
  addmm: { factors: ['mat1', 'mat2'], onnx: addmm },
  baddbmm: { factors: ['batch1', 'batch2'], onnx: baddbmm },
  bilinear: { factors: ['weight'] },
  einsum: { factors: ['tensors'], onnx: einsum },
  'conv1d conv2d': {
    factors: PRODUCT,
    runsAs: 'convolution',
    channels: 'layer',
    onnx: (b, args) => convolution(b, args, false),
  },
  conv3d: { factors: PRODUCT, channels: 'layer', onnx: (b, args) => convolution(b, args, false) },
  'conv_transpose1d conv_transpose2d conv_transpose3d': {
    factors: PRODUCT,
    channels: 'transposedLayer',
    onnx: (b, args) => convolution(b, args, true),
  },
  'convolution _convolution _convolution_mode': {
    factors: PRODUCT,
    runsAs: 'convolution',
    channels: 'layer',
    onnx: (b, args) => convolution(b, args, args.get<boolean | undefined>('transposed') ?? false),
  },
  embedding: { factors: ['weight'], onnx: embedding },

  batch_norm: { runsAs: 'batchNorm', channels: 'batchNorm', onnx: batchNorm },
  layer_norm: { runsAs: 'layerNorm', onnx: layerNorm },
  rms_norm: { runsAs: 'rmsNorm', onnx: rmsNorm },
  group_norm: { onnx: (b, args) => groupNorm(b, args, args.at(1)) },
  instance_norm: { onnx: instanceNorm },

  scaled_dot_product_attention: { onnx: attention },
  fused_attention: { runsAs: 'attention' },
  // Programs run these as the simpler operators that they stand for.
  _native_multi_head_attention: { factors: ['query', 'qkv_weight', 'proj_weight'] },
  _transformer_encoder_layer_fwd: {
    factors: ['src', 'qkv_weight', 'proj_weight', 'ffn_weight_1', 'ffn_weight_2'],
  },
  'lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell': { factors: ['input', 'w_ih', 'w_hh'] },
};
