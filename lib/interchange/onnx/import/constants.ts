// The values that a file holds, or that follow from those alone.
import { isFloat } from '../../../tensor/dtype.js';
import { untracked } from '../../../tensor/scope.js';
import { Tensor } from '../../../tensor/tensor.js';
import type { ImportedGraph, ImportedNode } from './node.js';
import { OPERATORS } from './operators/table.js';

/** A value that no input changes. */
export interface Constant {
  tensor: Tensor;
  /** The file's name for the tensor that it was made from. */
  origin: string;
  /** Set if it is that tensor's transpose. */
  transposeOf?: Constant;
}

/** What exporters leave between a weight and its use. None makes more than it reads, or much more. */
const FOLDED = new Set(
  `Identity Cast CastLike Transpose Reshape Squeeze Unsqueeze Flatten Concat Split Slice Gather Shape QuantizeLinear
  DequantizeLinear DequantizeBlocks Add Sub Mul Div Neg Sqrt Reciprocal Pow Clip`.split(/\s+/),
);

/** By the names of their values. */
export class Constants extends Map<string, Constant> {
  tensor(name: string | undefined): Tensor | undefined {
    return this.get(name ?? '')?.tensor;
  }

  /** The one number that a value holds. */
  number(name: string | undefined): number | undefined {
    const tensor = this.tensor(name);
    return tensor?.numel() === 1 ? tensor.item() : undefined;
  }

  /** A float tensor of this rank. */
  floats(name: string | undefined, ndim?: number): Tensor | undefined {
    const tensor = this.tensor(name);
    return tensor && isFloat(tensor.dtype) && tensor.ndim === (ndim ?? tensor.ndim) && tensor.numel() > 0
      ? tensor
      : undefined;
  }

  private compute(node: ImportedNode): boolean {
    const given = node.inputs.filter(Boolean).map((name) => this.get(name));
    if (!FOLDED.has(node.op) || given.length === 0 || !given.every((own) => own !== undefined)) return false;
    const inputs = node.inputs.map((name) => this.tensor(name)) as Tensor[];
    const results = untracked(() => [OPERATORS[node.op](node, ...inputs)].flat());
    const source = given.reduce((most, other) => (other.tensor.numel() > most.tensor.numel() ? other : most));
    const isTranspose = node.op === 'Transpose' && String(node.numbers('perm', [1, 0])) === '1,0';
    for (const [index, name] of node.outputs.entries()) {
      const tensor = results[index];
      if (!(tensor instanceof Tensor)) return false;
      this.set(name, {
        tensor: tensor,
        origin: source.origin,
        transposeOf: isTranspose ? source : undefined,
      });
    }
    return true;
  }

  /** Takes over the nodes of a graph that read constants alone. */
  fold(graph: ImportedGraph): void {
    graph.nodes = graph.nodes.filter((node) => !this.compute(node));
    for (const node of graph.nodes) for (const body of node.bodies) this.fold(body);
  }
}
