// Opens a torch.export file as a model.
import { BinaryFile } from '../../common/binary-file.js';
import { InputError } from '../../common/errors.js';
import { getOrAdd, present } from '../../common/objects.js';
import { ZipArchive } from '../../common/zip.js';
import { Buffer, Parameter } from '../../nn/parameter.js';
import { noGrad, tidy } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { GraphModel, GraphProgram } from '../program/graph-model.js';
import { blamingFile, refuseOperators } from '../program/refusals.js';
import type { InputSpec } from '../program/signature.js';
import type { Step } from '../program/steps.js';
import { dtypeOfScalarType, ExportArchive, parsed } from './archive.js';
import { givenIn, namesIn } from './arguments.js';
import { bodyOf, missingIn } from './bodies.js';
import { type Classes, readGraph } from './nodes.js';
import { type ExportedGraph, tensorMetaSchema, type TreeSpec } from './schema.js';
import { Tree } from './tree.js';

const treeIn = (text: string | undefined): TreeSpec => (JSON.parse(text ?? '') as [number, TreeSpec])[1];

/** The keys of a dict, or of one of transformers' outputs. */
function keysIn({ context, children_spec: children }: TreeSpec): string[] | undefined {
  const keys: unknown = context?.startsWith('[') ? JSON.parse(context) : undefined;
  return Array.isArray(keys) && keys.length === children.length ? keys.map(String) : undefined;
}

/** Tuples and lists become arrays, and dicts objects. */
function nested(tree: TreeSpec, leaves: Iterator<unknown>): unknown {
  if (tree.type === null) return leaves.next().value;
  const items = tree.children_spec.map((child) => nested(child, leaves));
  const keys = keysIn(tree);
  return keys ? Object.fromEntries(keys.map((key, at) => [key, items[at]])) : items;
}

function specOf(name: string, graph: ExportedGraph): InputSpec {
  if (!Object.hasOwn(graph.tensor_values, name)) return { name };
  const { dtype, sizes } = parsed(tensorMetaSchema, graph.tensor_values[name]);
  const dims = sizes.map(
    ({ as_int: size, as_expr: open }, axis) =>
      size ?? { name: axis === 0 ? 'batch' : `axis_${axis}`, usual: open?.hint?.as_int },
  );
  return { name, dtype: dtypeOfScalarType(dtype), dims };
}

/** Reads the tensors, and tells the program which values they are. Returns the parameters and buffers by name. */
function readState(archive: ExportArchive, program: GraphProgram): Map<string, Tensor> {
  const state = new Map<string, Tensor>();
  const shared = new Map<string, Tensor>();
  for (const { parameter, buffer, tensor_constant: constant } of archive.program.graph_module.signature
    .input_specs) {
    if (constant) {
      program.constants.set(constant.arg.name, archive.payload(constant.tensor_constant_name).read().keep());
    }
    const name = parameter?.parameter_name ?? buffer?.buffer_name;
    if (name === undefined) continue;
    const { identity, requiresGrad, read } = archive.payload(name);
    const make = (): Tensor =>
      buffer
        ? new Buffer(read(), { persistent: buffer.persistent })
        : new Parameter(read(), { requiresGrad });
    state.set(name, getOrAdd(shared, identity, make));
    program.members.set(present(parameter ?? buffer).arg.name, name);
  }
  return state;
}

/** A decomposed program returns its buffers' new values, in place of changing them. */
function updateOf(buffer: string, result: string, program: GraphProgram): Step {
  const [value = ''] = [...program.members].find(([, name]) => name === buffer) ?? [];
  const run = ([held, given]: unknown[]): unknown[] => [noGrad(() => asTensor(held).copy_(asTensor(given)))];
  return { label: 'update of a buffer', inputs: [value, result], outputs: [], run };
}

function build(archive: ExportArchive): GraphModel {
  const {
    graph: exported,
    signature,
    module_call_graph: [root],
  } = archive.program.graph_module;
  const classes: Classes = new Map();
  const graph = readGraph(exported, classes);
  const objects = signature.input_specs.flatMap((spec) =>
    spec.custom_obj || spec.token ? 'custom objects' : [],
  );
  refuseOperators([...missingIn(graph), ...objects], 'ONNX');
  if (signature.output_specs.length !== graph.outputs.length) {
    throw new InputError('its signature does not fit its graph');
  }

  const program = new GraphProgram();
  const state = readState(archive, program);
  const inputNames = signature.input_specs.flatMap(({ user_input: input }) =>
    input ? namesIn(givenIn(input.arg)) : [],
  );
  const isBound = (name: string): boolean =>
    name === '' || inputNames.includes(name) || program.members.has(name) || program.constants.has(name);
  if (!graph.inputs.every(isBound)) throw new InputError('its signature does not fit its graph');
  program.inputs = inputNames.map((name) => specOf(name, exported));
  const model = new GraphModel(classes.get('') ?? 'ExportedModel', program);
  const tree = new Tree(model, graph, state, classes);
  tree.build();

  const { steps, outputs } = bodyOf(graph, (node) => tree.calls.get(node));
  const updates = signature.output_specs.flatMap(({ buffer_mutation: change }, at) =>
    change ? updateOf(change.buffer_name, outputs[at], program) : [],
  );
  program.body = {
    inputs: inputNames,
    steps: [...steps, ...updates],
    outputs: outputs.filter((_, at) => signature.output_specs[at].user_output),
  };
  const results = treeIn(root.signature?.out_spec);
  program.shapeOutputs = (leaves) => nested(results, leaves.values());
  // Refuses a damaged tree now.
  program.shapeOutputs([]);
  return model.eval();
}

/** The model of a file that torch.export.save wrote. */
export function importTorchExport(location: string): GraphModel {
  const file = new BinaryFile(location, 'torch.export file');
  return blamingFile(file, () => {
    const zip = ZipArchive.open(location, 'torch.export file');
    if (!zip) throw new InputError('it is no zip archive');
    return tidy(() => build(new ExportArchive(zip)));
  });
}
