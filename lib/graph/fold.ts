import { invoke } from '../tensor/dispatch.js';
import { tensorsIn, untracked } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import { type Argument, type Graph, type Node, Value, valuesIn, Varying } from './graph.js';
import { traitsOf } from './operators/table.js';

function isConstant(arg: Argument): boolean {
  if (Array.isArray(arg)) return arg.every(isConstant);
  return arg instanceof Value ? arg.constant !== undefined : !(arg instanceof Varying);
}

function concrete(arg: Argument): unknown {
  if (Array.isArray(arg)) return arg.map(concrete);
  return arg instanceof Value ? arg.constant : arg;
}

function fold({ operator, args, outputs }: Node): void {
  untracked(() => {
    const [first, ...rest] = args.map(concrete);
    // Working in place must not change the constant itself.
    const own = operator.returnsSelf && first instanceof Tensor ? first.clone() : first;
    const results = tensorsIn(invoke(operator.name, [own, ...rest]));
    // A weight that was only scaled or rearranged is still that weight to whoever reads the file.
    const source = valuesIn(args).find(
      (value) => value.name && value.constant?.numel() === results[0].numel(),
    );
    outputs.forEach((output, index) =>
      Object.assign(output, { constant: results[index].to(output.dtype).keep(), name: source?.name }),
    );
  });
}

/** Computes now what does not depend on the inputs, except for the nodes to `keep`. */
export function foldConstants(graph: Graph, keep: (node: Node) => boolean): Graph {
  const nodes = graph.nodes.filter((node) => {
    const takesGenerator = node.operator.parameters.some(({ name }) => name === 'generator');
    const isRandom = takesGenerator || traitsOf(node.kind).isRandom;
    if (isRandom || keep(node) || !isConstant(node.args)) return true;
    fold(node);
    return false;
  });
  return { ...graph, nodes };
}
