// Fused and quantized operators, as the plain ones that they stand for. Their weights then become layers as any other's.
import { InputError } from '../../../common/errors.js';
import { range } from '../../../common/numbers.js';
import type { ImportedGraph, ImportedNode } from './node.js';

type Settings = ImportedNode['settings'];

/** Adds a node, and returns the name of its result. */
type Add = (op: string, inputs: (string | undefined)[], settings?: Settings) => string;

/** Returns the names of the values that are the node's outputs. */
type Expansion = (add: Add, node: ImportedNode, ...inputs: string[]) => string | (string | undefined)[];

const MS = 'com.microsoft.';

const plus = (add: Add, x: string, bias: string | undefined): string => (bias ? add('Add', [x, bias]) : x);
const dequantized = (add: Add, parts: string[], axis: number = 0): string =>
  add('DequantizeLinear', parts, { axis });
const scaled = (add: Add, x: string, factor: number): string =>
  factor === 1 ? x : add('Scale', [x], { factor });

/** An int32 bias is at the scale of its layer's sums. */
function biasOf(
  add: Add,
  bias: string | undefined,
  inputScale: string,
  weightScale: string,
): string | undefined {
  return bias ? dequantized(add, [bias, add('Mul', [inputScale, weightScale])]) : undefined;
}

/** The activation that ONNX Runtime has merged into a product. */
function activated(add: Add, { settings }: ImportedNode, x: string): string {
  const [alpha, beta] = (settings.activation_params as number[] | undefined) ?? [
    settings.activation_alpha,
    settings.activation_beta,
  ];
  const activation = settings.activation as string | undefined;
  return activation ? add(activation, [x], { alpha, beta, min: alpha, max: beta }) : x;
}

/** `op` on dequantized operands, each given as codes, scale and zero point. The result's scale and zero point follow them. */
const inFloats =
  (op: string, operands: number): Expansion =>
  (add, node, ...inputs) => {
    const floats = range(operands).map((at) =>
      dequantized(add, inputs.slice(3 * at, 3 * at + 3), op === 'MatMul' && at === 1 ? -1 : 0),
    );
    const isChannelsLast = node.flag('channels_last');
    const turned = (x: string, perm: number[]): string =>
      isChannelsLast ? add('Transpose', [x], { perm }) : x;
    const result = add(
      op,
      floats.map((x) => turned(x, [0, 3, 1, 2])),
      node.settings,
    );
    return add('QuantizeLinear', [turned(result, [0, 2, 3, 1]), ...inputs.slice(3 * operands)]);
  };

const quantizedConvolution: Expansion = (add, node, ...inputs) => {
  const [x, weight] = [0, 3].map((at) => dequantized(add, inputs.slice(at, at + 3)));
  const result = add('Conv', [x, weight, biasOf(add, inputs.at(8), inputs[1], inputs[4])], node.settings);
  return add('QuantizeLinear', [result, inputs[6], inputs[7]]);
};

const quantizedGemm: Expansion = (add, node, ...inputs) => {
  const weight = dequantized(add, inputs.slice(3, 6), node.flag('transB') ? 0 : 1);
  const bias = biasOf(add, inputs.at(6), inputs[1], inputs[4]);
  const result = add('Gemm', [dequantized(add, inputs.slice(0, 3)), weight, bias], {
    ...node.settings,
    beta: node.number('alpha', 1),
  });
  return inputs.at(7) ? add('QuantizeLinear', [result, inputs[7], inputs[8]]) : result;
};

const quantizedConcat: Expansion = (add, node, scale, zeroPoint, ...parts) => {
  const floats = range(parts.length / 3).map((at) => dequantized(add, parts.slice(3 * at, 3 * at + 3)));
  return add('QuantizeLinear', [add('Concat', floats, node.settings), scale, zeroPoint]);
};

const fusedProduct: Expansion = (add, node, a, b) => {
  if (node.flag('transBatchA') || node.flag('transBatchB')) throw new InputError('with transposed batches');
  const turned = (x: string, flag: string): string => (node.flag(flag) ? add('SwapLast', [x]) : x);
  return scaled(add, add('MatMul', [turned(a, 'transA'), turned(b, 'transB')]), node.number('alpha', 1));
};

const skipNorm =
  (op: string): Expansion =>
  (add, node, x, skip, gamma, ...rest) => {
    const [beta, bias] = op === 'LayerNormalization' ? rest : [undefined, rest.at(0)];
    const sum = add('Add', [plus(add, x, bias), skip]);
    return [
      add(op, [sum, gamma, beta], { epsilon: node.number('epsilon', 1e-12) }),
      undefined,
      undefined,
      sum,
    ];
  };

const embedAndNormalize: Expansion = (
  add,
  node,
  ids,
  types,
  words,
  positions,
  segments,
  gamma,
  beta,
  mask,
  positionIds,
) => {
  const placed = add('Add', [
    add('Gather', [words, ids]),
    add('Gather', [positions, positionIds || add('Positions', [ids])]),
  ]);
  const sum = types ? add('Add', [placed, add('Gather', [segments, types])]) : placed;
  const normal = add('LayerNormalization', [sum, gamma, beta], { epsilon: node.number('epsilon', 1e-12) });
  return [normal, add('Lengths', [ids, mask]), sum];
};

const quantizedEmbedding: Expansion = (add, node, ids, types, ...rest) => {
  const tables = range(5).map((at) => rest[at] && dequantized(add, [rest[at], rest[6 + at], rest[11 + at]]));
  return embedAndNormalize(add, node, ids, types, ...tables, rest[5]);
};

function packedAttention(
  add: Add,
  node: ImportedNode,
  projected: string,
  mask?: string,
  past?: string,
  bias?: string,
): string {
  if (past || node.flag('do_rotary')) throw new InputError('with a cache or rotary positions');
  return add('PackedAttention', [projected, mask, bias], node.settings);
}

const fourBitProduct: Expansion = (add, node, x, codes, scales, zeroPoints, groups, bias) => {
  if (groups || ![4, 8].includes(node.number('bits', 4))) {
    throw new InputError('with reordered groups, or under four bits');
  }
  const weight = add('Transpose', [add('DequantizeBlocks', [codes, scales, zeroPoints], node.settings)]);
  return plus(add, add('MatMul', [x, weight]), bias);
};

const plain =
  (op: string): Expansion =>
  (add, node, ...inputs) =>
    add(op, inputs, node.settings);

const EXPANSIONS: Partial<Record<string, Expansion>> = {
  QLinearConv: quantizedConvolution,
  QLinearMatMul: inFloats('MatMul', 2),
  SimplifiedLayerNormalization: plain('RMSNormalization'),
  [`${MS}QuantizeLinear`]: plain('QuantizeLinear'),
  [`${MS}DequantizeLinear`]: plain('DequantizeLinear'),
  [`${MS}QGemm`]: quantizedGemm,
  [`${MS}QLinearAdd`]: inFloats('Add', 2),
  [`${MS}QLinearMul`]: inFloats('Mul', 2),
  [`${MS}QLinearConcat`]: quantizedConcat,
  [`${MS}QLinearWhere`]: (add, _, condition, ...rest) =>
    add('QuantizeLinear', [
      add('Where', [condition, ...[0, 3].map((at) => dequantized(add, rest.slice(at, at + 3)))]),
      ...rest.slice(6),
    ]),
  ...Object.fromEntries(
    ['Sigmoid', 'LeakyRelu', 'Softmax', 'AveragePool', 'GlobalAveragePool'].map((op) => [
      `${MS}QLinear${op}`,
      inFloats(op, 1),
    ]),
  ),
  [`${MS}DynamicQuantizeMatMul`]: (add, _, x, codes, scale, zeroPoint, bias) =>
    plus(
      add,
      add('MatMul', [add('RoundDynamically', [x]), dequantized(add, [codes, scale, zeroPoint], -1)]),
      bias,
    ),
  [`${MS}MatMulIntegerToFloat`]: (add, _, a, b, scaleA, scaleB, zeroA, zeroB, bias) =>
    plus(
      add,
      add('MatMul', [dequantized(add, [a, scaleA, zeroA]), dequantized(add, [b, scaleB, zeroB], -1)]),
      bias,
    ),
  [`${MS}MatMulNBits`]: fourBitProduct,
  [`${MS}QAttention`]: (add, node, x, codes, bias, inputScale, scale, mask, inputZero, zeroPoint, past) => {
    const products = add('MatMul', [
      dequantized(add, [x, inputScale, inputZero]),
      dequantized(add, [codes, scale, zeroPoint], -1),
    ]);
    return packedAttention(add, node, plus(add, products, bias), mask, past);
  },
  [`${MS}QEmbedLayerNormalization`]: quantizedEmbedding,

  [`${MS}Attention`]: (add, node, x, weight, bias, mask, past, scoreBias) =>
    packedAttention(add, node, plus(add, add('MatMul', [x, weight]), bias), mask, past, scoreBias),
  [`${MS}EmbedLayerNormalization`]: embedAndNormalize,
  [`${MS}SkipLayerNormalization`]: skipNorm('LayerNormalization'),
  [`${MS}SkipSimplifiedLayerNormalization`]: skipNorm('RMSNormalization'),
  [`${MS}Gelu`]: plain('Gelu'),
  [`${MS}BiasGelu`]: (add, _, x, bias) => add('Gelu', [plus(add, x, bias)]),
  [`${MS}FastGelu`]: (add, _, x, bias) => add('Gelu', [plus(add, x, bias)], { approximate: 'tanh' }),
  [`${MS}QuickGelu`]: (add, node, x) => add('Swish', [x], { alpha: node.number('alpha', 1.702) }),
  [`${MS}FusedConv`]: (add, node, x, weight, bias, residual) =>
    activated(add, node, plus(add, add('Conv', [x, weight, bias], node.settings), residual)),
  [`${MS}FusedGemm`]: (add, node, ...inputs) => activated(add, node, add('Gemm', inputs, node.settings)),
  [`${MS}FusedMatMul`]: fusedProduct,
};

/** The operators that are read as others. */
export const EXPANDED_OPERATORS: string[] = Object.keys(EXPANSIONS);

function expanded(node: ImportedNode, expansion: Expansion): ImportedNode[] {
  const nodes: ImportedNode[] = [];
  const add: Add = (op, inputs, settings) => {
    const output = `${node.outputs[0]}#${nodes.length}`;
    nodes.push(
      node.derive(
        op,
        inputs.map((name) => name ?? ''),
        [output],
        settings,
      ),
    );
    return output;
  };
  const results = [expansion(add, node, ...node.inputs)].flat();
  for (const [index, output] of node.outputs.entries()) {
    const result = results.at(index);
    if (output === '' || result === undefined) continue;
    for (const own of nodes) own.inputs = own.inputs.map((name) => (name === result ? output : name));
    nodes.find(({ outputs }) => outputs[0] === result)?.outputs.splice(0, 1, output);
  }
  return nodes;
}

/** Rewrites one graph. The forms that it cannot take go to `unsupported`. */
export function expand(graph: ImportedGraph, unsupported: Set<string>): void {
  graph.nodes = graph.nodes.flatMap((node) => {
    const expansion = Object.hasOwn(EXPANSIONS, node.op) ? EXPANSIONS[node.op] : undefined;
    try {
      return expansion ? expanded(node, expansion) : [node];
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      unsupported.add(`${node.op} ${error.message}`);
      return [];
    }
  });
}
