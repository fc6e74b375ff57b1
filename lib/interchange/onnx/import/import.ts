// Opens an ONNX file as a model.
import path from 'node:path';
import { BinaryFile } from '../../../common/binary-file.js';
import { InputError, messageOf } from '../../../common/errors.js';
import { tidy } from '../../../tensor/scope.js';
import { GraphModel, GraphProgram } from '../../program/graph-model.js';
import { blamingFile, refuseOperators, UnsupportedError } from '../../program/refusals.js';
import { decodeModel, externalFileOf, withExternalData } from '../file.js';
import type { Model, TensorProto } from '../proto.js';
import { Assembler } from './assemble.js';
import type { Constants } from './constants.js';
import { Decoder } from './decode.js';
import { expand } from './expansions.js';
import { fuse } from './fusions.js';
import type { ImportedGraph } from './node.js';
import { CONTROL_OPERATORS } from './operators/control.js';
import { OPERATORS } from './operators/table.js';
import { moduleScopesIn } from './scopes.js';

/** Before this opset, these attributes gave operators another meaning. */
const OLDEST_OPSET = 7;
const OLD_ATTRIBUTES = ['broadcast', 'shape', 'paddings', 'is_test', 'consumed_inputs'];

/** True if a file is named or begins as ONNX files are: with their format's version, a small number in field 1. */
export function isOnnx(location: string): boolean {
  const file = new BinaryFile(location, 'model file');
  const [tag, version, next] = file.read(0, Math.min(3, file.size));
  return (
    /\.onnx$/i.test(location) ||
    (tag === 0x08 && version >= 3 && version < 32 && [0x12, 0x1a, 0x3a].includes(next))
  );
}

/** Each value must be made once, and before it is read. */
function checkOrder(graph: ImportedGraph, constants: Constants, known: Set<string>): void {
  const check = (name: string): void => {
    if (name !== '' && !known.has(name) && !constants.has(name)) {
      throw new InputError(`nothing in it makes the value '${name}'`);
    }
  };
  const define = (name: string): void => {
    if (name !== '' && (known.has(name) || constants.has(name))) {
      throw new InputError(`it makes the value '${name}' twice`);
    }
    known.add(name);
  };
  graph.inputs.forEach(define);
  for (const node of graph.nodes) {
    node.inputs.forEach(check);
    for (const body of node.bodies) checkOrder(body, constants, known);
    node.outputs.forEach(define);
  }
  graph.outputs.forEach(check);
}

const isKnown = (op: string): boolean => Object.hasOwn(OPERATORS, op) || Object.hasOwn(CONTROL_OPERATORS, op);

function build(proto: Model, bytes: Buffer, load: (tensor: TensorProto) => TensorProto): GraphModel {
  const { input = [], node = [], output = [] } = proto.graph ?? {};
  const scopes = moduleScopesIn(bytes);
  const decoder = new Decoder(proto, load, new Map(node?.map((own, index) => [own, scopes[index]])));
  const { constants, unsupported } = decoder;
  const graph = decoder.graphOf(proto.graph ?? {});
  if (!output?.length || !proto.opsetImport?.length) throw new InputError('it names no outputs, or no opset');
  const program = new GraphProgram();
  program.inputs = (input ?? [])
    .filter(({ name }) => graph.inputs.includes(name ?? ''))
    .map((value) => decoder.specOf(value));
  for (const own of graph.allNodes) {
    if (own.opset < OLDEST_OPSET && OLD_ATTRIBUTES.some((name) => own.has(name))) {
      unsupported.add(`${own.op} of opset ${own.opset}`);
    }
    if (own.op === 'Scan' && own.opset < 9) unsupported.add(`Scan of opset ${own.opset}`);
  }
  if (unsupported.size === 0) checkOrder(graph, constants, new Set());
  for (const own of graph.allGraphs) expand(own, unsupported);
  const missing = graph.allNodes.flatMap(({ op }) => (isKnown(op) ? [] : op));
  refuseOperators([...missing, ...unsupported], 'a torch.export or TorchScript file');

  constants.fold(graph);
  for (const own of graph.allGraphs) fuse(own, constants);
  constants.fold(graph);
  const model = new GraphModel('OnnxModel', program);
  program.body = new Assembler(model, constants).bodyOf(graph);
  program.outputNames = graph.outputs;
  program.shapeOutputs = (outputs) =>
    outputs.length === 1
      ? outputs[0]
      : Object.fromEntries(graph.outputs.map((name, at) => [name, outputs[at]]));
  return model.eval();
}

/** The model, and the files beside this one that hold its weights, by their relative names. */
export function importOnnx(location: string): { model: GraphModel; dataFiles: string[] } {
  const file = new BinaryFile(location, 'ONNX file');
  const bytes = file.read(0, file.size);
  const proto = decodeModel(file, bytes);
  const dataFiles = new Set<string>();
  const load = (tensor: TensorProto): TensorProto => {
    const name = externalFileOf(tensor);
    if (name === undefined) return tensor;
    dataFiles.add(name);
    try {
      return withExternalData(tensor, path.dirname(location));
    } catch (error) {
      throw new UnsupportedError(`keeps its weights in another file. ${messageOf(error)}`);
    }
  };
  const model = blamingFile(file, () => tidy(() => build(proto, bytes, load)));
  return { model, dataFiles: [...dataFiles] };
}
