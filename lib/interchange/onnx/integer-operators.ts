// Rewrites Conv, MatMul and Gemm between fake-quantize pairs as ONNX's integer operators.
import type { Attributes } from '../../graph/operators/lowering.js';
import { fullLike, zeros } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type GraphEditor, inputsOf, outputOf } from './editor.js';
import { ELEMENT_TYPES, makeNode, type NodeProto, numberOf } from './proto.js';

/** The integers behind a DequantizeLinear, by name; a weight's also by value. */
interface Quantized {
  name: string;
  codes?: Tensor;
  scale: Tensor;
  zeroPoint: Tensor;
  /** Of the scales, where there are several. */
  axis?: number;
}

/** What follows a product: `factor * product + bias` for each channel, ending at the node `last`. */
interface Tail {
  factor: Tensor;
  bias: Tensor;
  last: NodeProto;
}

function quantizedAt(editor: GraphEditor, node: NodeProto): Quantized | undefined {
  const [name, scaleName, zeroPointName] = inputsOf(node);
  const scale = editor.constant(scaleName)?.flatten();
  if (!scale || numberOf(node, 'block_size', 0) > 0) return undefined;
  const codes = node.opType === 'DequantizeLinear' ? editor.constant(name) : undefined;
  const zeroPoint = zeroPointName
    ? editor.constant(zeroPointName)?.flatten()
    : zeros(scale.shape, { dtype: codes?.dtype ?? 'uint8' });
  if (zeroPoint?.nbytes !== scale.numel() || scale.dtype !== 'float32') return undefined;
  return { name, codes, scale, zeroPoint, axis: scale.numel() > 1 ? numberOf(node, 'axis', 1) : undefined };
}

function transposed(matrix: Quantized | undefined): Quantized | undefined {
  if (matrix?.codes?.ndim !== 2) return undefined;
  return {
    ...matrix,
    codes: matrix.codes.t(),
    axis: matrix.axis === undefined ? undefined : 1 - ((matrix.axis + 2) % 2),
  };
}

function operandOf(editor: GraphEditor, name: string): Quantized | undefined {
  const node = editor.producerOf(name);
  if (node?.opType === 'Transpose') return transposed(operandOf(editor, inputsOf(node)[0]));
  return node?.opType === 'DequantizeLinear' ? quantizedAt(editor, node) : undefined;
}

/** Follows a convolution through the per-channel arithmetic that PyTorch's fused Conv-BN leaves. */
function extendTail(editor: GraphEditor, tail: Tail, rank: number): Tail {
  const next = editor.onlyReaderOf(outputOf(tail.last));
  if (!next || inputsOf(next)[0] !== outputOf(tail.last)) return tail;
  const operands = inputsOf(next)
    .slice(1)
    .flatMap((name) => editor.constant(name) ?? []);
  if (operands.length === 0 || operands.length < inputsOf(next).length - 1) return tail;
  const [first, beta, mean, variance] = operands.map((operand) => operand.flatten());
  const isPerChannel = first.numel() === 1 || operands[0].shape.at(1 - rank) === first.numel();
  let step: [factor: Tensor | number, shift: Tensor | number] | undefined;
  if (next.opType === 'BatchNormalization' && next.output?.length === 1) {
    const factor = first.div(variance.add(numberOf(next, 'epsilon', 1e-5)).sqrt());
    step = [factor, beta.sub(mean.mul(factor))];
  } else if (isPerChannel) {
    const steps: Record<string, typeof step> = {
      Div: [first.reciprocal(), 0],
      Mul: [first, 0],
      Add: [1, first],
    };
    step = steps[next.opType ?? ''];
  }
  if (!step) return tail;
  return extendTail(
    editor,
    { factor: tail.factor.mul(step[0]), bias: tail.bias.mul(step[0]).add(step[1]), last: next },
    rank,
  );
}

/** The QuantizeLinear that alone takes the tail's result, past a ReLU that it makes needless. */
function requantizerAfter(
  editor: GraphEditor,
  last: NodeProto,
): { node: NodeProto; output: Quantized } | undefined {
  const next = editor.onlyReaderOf(outputOf(last));
  const node = next?.opType === 'Relu' ? editor.onlyReaderOf(outputOf(next)) : next;
  const output = node?.opType === 'QuantizeLinear' ? quantizedAt(editor, node) : undefined;
  if (!node || !output || output.axis !== undefined) return undefined;
  const clipsAtZero = output.zeroPoint.item() === (output.zeroPoint.dtype === 'int8' ? -128 : 0);
  return node === next || clipsAtZero ? { node, output } : undefined;
}

/** Writes the nodes that stand for one product. */
class Rewrite {
  private readonly nodes: NodeProto[] = [];
  private readonly prefix: string;

  constructor(
    private readonly editor: GraphEditor,
    private readonly original: NodeProto,
  ) {
    this.prefix = original.name || outputOf(original);
  }

  constant(name: string, value: Tensor): string {
    return this.editor.addConstant(`${this.prefix}_${name}`, value);
  }

  /** Codes, scale and zero point; single ones as scalars. */
  parts(role: string, { name, codes, scale, zeroPoint }: Quantized): string[] {
    const compact = (values: Tensor): Tensor => (values.numel() === 1 ? values.reshape([]) : values);
    return [
      codes ? this.constant(role, codes) : name,
      this.constant(`${role}_scale`, compact(scale)),
      this.constant(`${role}_zero_point`, compact(zeroPoint)),
    ];
  }

  add(opType: string, inputs: string[], attributes: Attributes = {}): string {
    const name = this.editor.freshName(`${this.prefix}_${opType}`);
    const node = makeNode(opType, inputs, [name], attributes, name);
    if (opType.includes('Conv')) node.attribute = this.original.attribute;
    this.nodes.push(node);
    return name;
  }

  /** The nodes between the product and `last` are then unused, and go when the graph is tidied. */
  standFor(last: NodeProto): void {
    this.nodes[this.nodes.length - 1].output = [outputOf(last)];
    this.editor.replace(last, this.nodes);
  }
}

function convert(editor: GraphEditor, node: NodeProto): void {
  const isConv = node.opType === 'Conv';
  const [inputName, weightName, biasName] = inputsOf(node);
  const input = operandOf(editor, inputName);
  const stored = operandOf(editor, weightName);
  const weight = numberOf(node, 'transB', 0) ? transposed(stored) : stored;
  const bias = biasName ? editor.constant(biasName) : zeros([1]);
  if (!input || input.axis !== undefined || !weight || !bias || numberOf(node, 'transA', 0)) return;
  const rank = weight.codes?.ndim ?? 0;
  const isPerOutput = weight.axis === undefined || (weight.axis + rank) % rank === (isConv ? 0 : rank - 1);
  if (!isPerOutput || (isConv && !weight.codes)) return;

  const own = {
    factor: fullLike(weight.scale, numberOf(node, 'alpha', 1)),
    bias: bias.mul(numberOf(node, 'beta', 1)),
    last: node,
  };
  const tail = isConv ? extendTail(editor, own, rank) : own;
  const scale = weight.scale.mul(tail.factor);
  const accumulatorScale = scale.mul(input.scale);
  const biasCodes = tail.bias.to('float64').div(accumulatorScale).round();
  const hasBias = tail.bias.any().item() === 1;
  const canRequantize =
    scale.min().item() > 0 && (isConv ? biasCodes.abs().max().item() < 2 ** 31 : !hasBias);
  const requantizer = canRequantize ? requantizerAfter(editor, tail.last) : undefined;
  const rewrite = new Rewrite(editor, node);

  if (requantizer?.output.zeroPoint.dtype === input.zeroPoint.dtype) {
    // A folded batch norm's factors are 1 but for rounding, and then one scale still serves.
    const isUniform = weight.axis === undefined && scale.allclose(scale.mean(), { atol: 0 });
    const scaled = isUniform
      ? { ...weight, scale: scale.mean() }
      : { ...weight, scale, zeroPoint: weight.zeroPoint.expand(scale.shape) };
    const operands = [
      ...rewrite.parts('input', input),
      ...rewrite.parts('weight', scaled),
      ...rewrite.parts('output', requantizer.output).slice(1),
    ];
    if (hasBias) {
      operands.push(rewrite.constant('bias', biasCodes.expand(weight.codes?.size(0) ?? 1).to('int32')));
    }
    rewrite.add(isConv ? 'QLinearConv' : 'QLinearMatMul', operands);
    return rewrite.standFor(requantizer.node);
  }

  // ConvInteger takes a single zero point.
  const sharedZeroPoint = weight.zeroPoint.slice(0, 0, 1);
  const isShared = weight.zeroPoint.eq(sharedZeroPoint).all().item() === 1;
  if (isConv && !isShared) return;
  const [x, , xZero] = rewrite.parts('input', input);
  const [w, , wZero] = rewrite.parts('weight', isShared ? { ...weight, zeroPoint: sharedZeroPoint } : weight);
  const perChannel = (values: Tensor): Tensor =>
    isConv ? values.reshape(-1, ...new Array<number>(rank - 2).fill(1)) : values;
  const sums = rewrite.add(
    'Cast',
    [rewrite.add(isConv ? 'ConvInteger' : 'MatMulInteger', [x, w, xZero, wZero])],
    { to: ELEMENT_TYPES.float32 },
  );
  const product = rewrite.add('Mul', [sums, rewrite.constant('rescale', perChannel(accumulatorScale))]);
  if (hasBias) rewrite.add('Add', [product, rewrite.constant('bias', perChannel(tail.bias))]);
  rewrite.standFor(tail.last);
}

/** Stores a weight that is quantized at run time as its integers, and looks rows up before dequantizing. */
function storeAsIntegers(editor: GraphEditor, node: NodeProto): void {
  const codes = node.opType === 'QuantizeLinear' ? editor.constant(outputOf(node)) : undefined;
  if (codes) {
    editor.replace(node, [
      makeNode(
        'Identity',
        [editor.addConstant(`${inputsOf(node)[0]}_quantized`, codes)],
        [outputOf(node)],
        {},
        node.name ?? '',
      ),
    ]);
  }
  const table = node.opType === 'Gather' ? editor.producerOf(inputsOf(node)[0]) : undefined;
  if (table?.opType !== 'DequantizeLinear' || editor.constant(inputsOf(table)[1])?.numel() !== 1) return;
  const [tableCodes, ...qparams] = inputsOf(table);
  const rows = editor.freshName(`${outputOf(node)}_quantized`);
  const gather = {
    ...makeNode('Gather', [tableCodes, inputsOf(node)[1]], [rows], {}, node.name ?? ''),
    attribute: node.attribute,
  };
  editor.replace(node, [
    gather,
    makeNode('DequantizeLinear', [rows, ...qparams], [outputOf(node)], {}, rows),
  ]);
}

/** Rewrites every product that can run in integers, and stores quantized weights as integers. */
export function useIntegerOperators(editor: GraphEditor): void {
  for (const node of [...editor.nodes]) {
    if (['Conv', 'MatMul', 'Gemm'].includes(node.opType ?? '')) tidy(() => convert(editor, node));
  }
  for (const node of [...editor.nodes]) tidy(() => storeAsIntegers(editor, node));
  editor.tidyUp();
}
