import { toList } from '../../common/objects.js';
import { foldConstants } from '../../graph/fold.js';
import { type Graph, type Node, outputsOf, type Value, Varying } from '../../graph/graph.js';
import type { Args } from '../../graph/operators/lowering.js';
import { traitsOf } from '../../graph/operators/table.js';
import { GraphBuilder } from './builder.js';
import { GraphEditor } from './editor.js';
import { ELEMENT_TYPES, makeNode, type Model, type ValueInfo } from './proto.js';

/** The first with LayerNormalization. */
const OPSET = 17;
const IR_VERSION = 8;

/** The names that an ONNX file's callers see. */
export interface Interface {
  inputNames: readonly string[];
  outputNames: readonly string[];
  /** For each input, the names of its dynamic axes. */
  axes: readonly Readonly<Record<number, string>>[];
}

function argsOf({ operator, args }: Node): Args {
  const named = Object.fromEntries(operator.parameters.map(({ name }, index) => [name, args[index]]));
  return { ...named, at: (index: number) => args[index], get: (name: string) => named[name] } as Args;
}

/** A captured graph as an ONNX model. */
export function lowerGraph(captured: Graph, { inputNames, outputNames, axes }: Interface): Model {
  const graph = foldConstants(captured, ({ kind }) => kind === 'fake_quantize');
  const b = new GraphBuilder();
  for (const name of [...inputNames, ...outputNames]) b.unique(name);
  graph.inputs.forEach((input, index) => b.bind(input, inputNames[index]));
  for (const node of graph.nodes) {
    b.current = node;
    const lower =
      traitsOf(node.kind).onnx ??
      b.refuse('there is no ONNX form of it here. Write that step with other operators');
    const names = toList(lower(b, argsOf(node), node.outputs[0], node.outputs));
    names.forEach((name, index) => b.bind(node.outputs[index], name));
  }
  const outputs = outputsOf(graph).map(([, value]) => value);
  outputs.forEach((value, index) =>
    b.nodes.push(makeNode('Identity', [b.input(value)], [outputNames[index]], {}, b.unique('/Identity'))),
  );

  const axisNames = new Map<string, string>();
  const describe = (value: Value, name: string, named: Readonly<Record<number, string>> = {}): ValueInfo => {
    const dim = value.dims.map((size, axis) => {
      if (!(size instanceof Varying)) return { dimValue: size };
      const dimParam = named[axis] ?? axisNames.get(String(size.samples)) ?? `${name}_${axis}`;
      axisNames.set(String(size.samples), dimParam);
      return { dimParam };
    });
    return { name, type: { tensorType: { elemType: ELEMENT_TYPES[value.dtype], shape: { dim } } } };
  };
  const model: Model = {
    irVersion: IR_VERSION,
    producerName: 'sparsetorch',
    opsetImport: [{ domain: '', version: OPSET }],
    graph: {
      name: 'main',
      node: b.nodes,
      initializer: b.initializers,
      input: graph.inputs.map((value, index) => describe(value, inputNames[index], axes[index])),
      output: outputs.map((value, index) => describe(value, outputNames[index])),
    },
  };
  new GraphEditor(model).tidyUp();
  return model;
}
