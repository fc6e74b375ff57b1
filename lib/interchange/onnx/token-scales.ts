// Int8 with no calibration: weights with a scale for each output, and inputs scaled token by token, so that no
// result depends on the rest of its batch. ONNX's own DynamicQuantizeLinear has one scale for the whole batch.
import { isWorthInt8, quantizeRows } from '../../algorithms/quantization/rows.js';
import { getOrAdd, present } from '../../common/objects.js';
import type { Attributes } from '../../graph/operators/lowering.js';
import { tensor } from '../../tensor/create.js';
import { discarding } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GraphEditor, inputsOf, outputOf } from './editor.js';
import { ELEMENT_TYPES, makeNode, type Model, type NodeProto, numberOf } from './proto.js';

/** Without VNNI, x86 sums two products of bytes in 16 bits, which weights of seven bits cannot overflow. */
const HIGHEST_WEIGHT = 63;
const HIGHEST_INPUT = 127;
const INPUT_ZERO = 128;
/** Smaller tables, such as those of positions, have a few large values that eight bits would serve badly. */
const FEWEST_TABLE_ROWS = 1024;

/** Nodes that take the place of one. */
class Rewrite {
  readonly nodes: NodeProto[] = [];

  constructor(
    private readonly editor: GraphEditor,
    private readonly old: NodeProto,
  ) {}

  constant(role: string, value: Tensor): string {
    return this.editor.addConstant(`${outputOf(this.old)}_${role}`, value);
  }

  op(type: string, inputs: string[], attributes: Attributes = {}): string {
    const output = this.editor.freshName(`${outputOf(this.old)}_${this.nodes.length}`);
    this.nodes.push(makeNode(type, inputs, [output], attributes, `${this.old.name}_${this.nodes.length}`));
    return output;
  }

  /** The last node takes over the old one's result. */
  finish(): void {
    present(this.nodes.at(-1)).output = this.old.output;
    this.editor.replace(this.old, this.nodes);
  }
}

interface Encoded {
  levels: string;
  zero: string;
  scales: string;
}

function encodeTokens(rewrite: Rewrite, input: string): Encoded {
  const largest = rewrite.op('ReduceMax', [rewrite.op('Abs', [input])], { axes: [-1] });
  const scales = rewrite.op('Max', [largest, rewrite.constant('least', tensor(1e-20))]);
  const zero = rewrite.constant('zero', tensor(INPUT_ZERO, { dtype: 'uint8' }));
  const shares = rewrite.op('Div', [input, scales]);
  return {
    levels: rewrite.op('QuantizeLinear', [shares, rewrite.constant('step', tensor(1 / HIGHEST_INPUT)), zero]),
    zero,
    scales,
  };
}

function quantizeProduct(
  rewrite: Rewrite,
  { levels, zero, scales }: Encoded,
  matrix: Tensor,
  bias: string | undefined,
): void {
  const { weight, scales: weightScales } = quantizeRows(matrix.t(), HIGHEST_WEIGHT);
  const sums = rewrite.op('MatMulInteger', [levels, rewrite.constant('weight', weight.t()), zero]);
  const floats = rewrite.op('Cast', [sums], { to: ELEMENT_TYPES.float32 });
  const products = rewrite.op('Mul', [
    rewrite.op('Mul', [floats, rewrite.constant('scales', weightScales.div(HIGHEST_INPUT))]),
    scales,
  ]);
  if (bias) rewrite.op('Add', [products, bias]);
}

/** The `[inputs, outputs]` that a node multiplies its first input by, if it is such a product. */
function factorOf(node: NodeProto, matrix: Tensor | undefined): Tensor | undefined {
  if (node.opType === 'MatMul') return matrix;
  const isPlain =
    numberOf(node, 'transA', 0) === 0 && numberOf(node, 'alpha', 1) === 1 && numberOf(node, 'beta', 1) === 1;
  if (node.opType !== 'Gemm' || !isPlain) return undefined;
  return numberOf(node, 'transB', 0) === 1 ? matrix?.t() : matrix;
}

function quantizeTable(rewrite: Rewrite, indices: string, table: Tensor): void {
  const { weight, scales } = quantizeRows(table);
  const rows = rewrite.op('Cast', [rewrite.op('Gather', [rewrite.constant('table', weight), indices])], {
    to: ELEMENT_TYPES.float32,
  });
  rewrite.op('Mul', [rows, rewrite.op('Gather', [rewrite.constant('scales', scales.unsqueeze(1)), indices])]);
}

/** Rewrites each product with a float matrix, and each lookup in a large table. Returns how many there were. */
export function quantizeByToken(model: Model): number {
  const editor = new GraphEditor(model);
  const encoded = new Map<string, Encoded>();
  const matrixNamed = (name: string): Tensor | undefined => {
    const value = editor.isInitializer(name) ? editor.constant(name) : undefined;
    return value?.ndim === 2 && value.dtype === 'float32' ? value : undefined;
  };
  let count = 0;
  for (const node of [...editor.nodes]) {
    discarding(() => {
      const [first, second, bias] = inputsOf(node) as [string, string, string?];
      const rewrite = new Rewrite(editor, node);
      const weight = factorOf(node, matrixNamed(second));
      const table =
        node.opType === 'Gather' && numberOf(node, 'axis', 0) === 0 ? matrixNamed(first) : undefined;
      if (weight && isWorthInt8(weight.t())) {
        quantizeProduct(
          rewrite,
          getOrAdd(encoded, first, () => encodeTokens(rewrite, first)),
          weight,
          bias,
        );
      } else if (table && table.size(0) >= FEWEST_TABLE_ROWS) {
        quantizeTable(rewrite, second, table);
      } else {
        return;
      }
      rewrite.finish();
      count++;
    });
  }
  editor.tidyUp();
  return count;
}
