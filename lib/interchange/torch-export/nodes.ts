// A graph's nodes, with their arguments read and the module that made each call.
import { InputError, memberOf } from '../../common/errors.js';
import { kindOf } from '../../graph/graph.js';
import { parsed } from './archive.js';
import { type Given, givenIn, namesIn } from './arguments.js';
import { HINT, plainTargetOf } from './calls.js';
import { type ExportedGraph, type ExportedNode, graphSchema } from './schema.js';

/** One call. */
export interface ReadNode {
  target: string;
  /** Without namespace, overload or the `_` of working in place. */
  kind: string;
  args: Record<string, Given>;
  /** The graphs that it runs, in the order that it names them. */
  bodies: ReadGraph[];
  /** With lists opened, and `''` for a result that has no name. */
  outputs: string[];
  /** The innermost module's name. */
  module: string;
}

/** A graph, or a branch of one. */
export interface ReadGraph {
  inputs: string[];
  nodes: ReadNode[];
  outputs: Given[];
}

/** Each module's class by its name, as the nodes tell them. The root's name is `''`. */
export type Classes = Map<string, string>;

/** From `key,name,class;...`, outermost first. */
function moduleOf({ metadata }: ExportedNode, classes: Classes): string {
  const entries = (metadata.nn_module_stack ?? '').split(';').map((entry) => entry.split(','));
  const modules = entries.filter(([key, , type]) => type?.includes('.') && !key.startsWith('_empty'));
  // A module that is called again is `name@1`.
  const names = modules.map(([, name]) => name.replace(/@\d+/g, ''));
  for (const [at, name] of names.entries()) {
    classes.set(name, modules[at][2].slice(modules[at][2].lastIndexOf('.') + 1));
  }
  return names.at(-1) ?? '';
}

function readNode(node: ExportedNode, classes: Classes): ReadNode {
  const graphs = node.inputs.filter(({ arg }) => 'as_graph' in arg);
  const others = node.inputs.filter((input) => !graphs.includes(input));
  const results = node.outputs.flatMap((output) => givenIn(output));
  return {
    target: node.target,
    kind: kindOf({ name: node.target.split('.').at(-2) ?? '' }),
    args: Object.fromEntries(others.map(({ name, arg }, at) => [name || `argument ${at}`, givenIn(arg)])),
    bodies: graphs.map(({ arg }) => readGraph(parsed(graphSchema, memberOf(arg.as_graph, 'graph')), classes)),
    outputs: results.map((result) => namesIn(result).at(0) ?? ''),
    module: moduleOf(node, classes),
  };
}

/** The values that a node reads. */
export const readsOf = ({ args }: ReadNode): string[] => namesIn(Object.values(args));

/** Reads a graph, and checks that each value is made before it is read. */
export function readGraph(graph: ExportedGraph, classes: Classes): ReadGraph {
  const inputs = graph.inputs.map((input) => namesIn(givenIn(input)).at(0) ?? '');
  const outputs = graph.outputs.map(givenIn);
  const nodes = graph.nodes.filter(({ target }) => !HINT.test(target)).map((node) => readNode(node, classes));
  const known = new Set(inputs);
  const check = (name: string): void => {
    if (!known.has(name)) throw new InputError(`nothing in it makes the value '${name}'`);
  };
  for (const node of nodes) {
    readsOf(node).forEach(check);
    for (const name of node.outputs) known.add(name);
  }
  namesIn(outputs).forEach(check);

  const read = new Set([...nodes.flatMap(readsOf), ...namesIn(outputs)]);
  for (const node of nodes) {
    const plain = node.outputs.slice(1).some((name) => read.has(name))
      ? undefined
      : plainTargetOf(node.target);
    if (!plain) continue;
    Object.assign(node, {
      target: plain.target,
      kind: plain.target.split('.').at(-2),
      args: { ...node.args, ...plain.args },
    });
  }
  return { inputs, nodes, outputs };
}
