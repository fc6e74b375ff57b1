import { InputError } from '../../common/errors.js';
import { checkOptions } from '../../common/objects.js';
import { zerosLike } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GraphEditor, inputsOf, outputOf } from './editor.js';
import { load, save } from './file.js';
import { useIntegerOperators } from './integer-operators.js';
import { ELEMENT_TYPES, makeNode, type Model, ModelProto, type NodeProto } from './proto.js';

/** Where a pass leaves its result. */
export interface PassOptions {
  /** Writes the result here, and leaves an input file as it is. */
  outputFilePath?: string;
  /** False changes neither the model nor the file that was passed. */
  inplace?: boolean;
}

/** A level `q` stands for `(q - zeroPoint) * scale`. */
export interface QuantizationParams {
  scale: Tensor;
  zeroPoint: Tensor;
  /** What the node quantizes or dequantizes, if asked for and constant. */
  target?: Tensor;
}

/** Passes replace nodes and lists but never a tensor's data, so a copy can share that. */
function copyOf(model: Model): Model {
  const copy = ModelProto.decode(
    ModelProto.encode({ ...model, graph: { ...model.graph, initializer: [] } }).finish(),
  );
  if (copy.graph) copy.graph.initializer = [...(model.graph?.initializer ?? [])];
  return copy;
}

function runPass(
  name: string,
  source: Model | string,
  options: PassOptions,
  pass: (editor: GraphEditor) => void,
): Model {
  checkOptions(name, options, ['outputFilePath', 'inplace']);
  const { inplace = true } = options;
  const given = typeof source === 'string' ? load(source) : source;
  const model = given === source && !inplace ? copyOf(given) : given;
  pass(new GraphEditor(model));
  const destination = options.outputFilePath ?? (typeof source === 'string' && inplace ? source : undefined);
  if (destination !== undefined) save(model, destination);
  return model;
}

/**
 * Turns QuantizeLinear/DequantizeLinear pairs around Conv, MatMul and Gemm into integer operators,
 * and stores their weights as integers. It takes PyTorch's QAT exports as well as ours.
 */
export function quantizeTorchQatExport(model: Model | string, options: PassOptions = {}): Model {
  return runPass('quantizeTorchQatExport', model, options, useIntegerOperators);
}

/** Makes the model's one float input a uint8 input, for callers that hold quantized data already. */
export function skipOnnxInputQuantize(model: Model | string, options: PassOptions = {}): Model {
  return runPass('skipOnnxInputQuantize', model, options, (editor) => {
    const refuse = (reason: string): InputError =>
      new InputError(`Cannot skip the input's quantization: ${reason}.`);
    const inputs = editor.graph.input?.filter(({ name }) => !editor.isInitializer(name ?? '')) ?? [];
    if (inputs.length !== 1) throw refuse(`the model has ${inputs.length} inputs, not one`);
    const name = inputs[0].name ?? '';
    const type = inputs[0].type?.tensorType;
    if (type?.elemType !== ELEMENT_TYPES.float32) throw refuse('the input is not float32');
    const readers = editor.readersOf(name).filter(({ opType }) => opType !== 'Shape');
    const other = readers.find(({ opType }) => opType !== 'QuantizeLinear');
    if (other || readers.length === 0 || editor.isOutput(name)) {
      throw refuse(`it feeds ${other?.opType ?? 'no quantizer'}, not QuantizeLinear alone`);
    }
    const [first, ...rest] = readers.map((node) => paramsOf(editor, node, false));
    if (first.zeroPoint.dtype !== 'uint8') {
      throw refuse(`it is quantized to ${first.zeroPoint.dtype}, not uint8`);
    }
    if (!rest.every(({ scale, zeroPoint }) => scale.equal(first.scale) && zeroPoint.equal(first.zeroPoint))) {
      throw refuse('it is quantized with several scales');
    }
    for (const node of readers) {
      editor.replace(node, [makeNode('Identity', [name], [outputOf(node)], {}, node.name ?? '')]);
    }
    type.elemType = ELEMENT_TYPES.uint8;
    editor.tidyUp();
  });
}

function paramsOf(editor: GraphEditor, node: NodeProto, includeTarget: boolean): QuantizationParams {
  if (node.opType !== 'QuantizeLinear' && node.opType !== 'DequantizeLinear') {
    throw new InputError(
      `Only QuantizeLinear and DequantizeLinear have quantization parameters, but got ${node.opType}.`,
    );
  }
  const [targetName, scaleName, zeroPointName] = inputsOf(node);
  const target = editor.constant(targetName);
  const scale = editor.constant(scaleName);
  const dtype = node.opType === 'DequantizeLinear' && target ? target.dtype : 'uint8';
  const zeroPoint = zeroPointName ? editor.constant(zeroPointName) : scale && zerosLike(scale, { dtype });
  if (!scale || !zeroPoint) {
    throw new InputError(`The scale or zero point of '${node.name}' is computed at run time.`);
  }
  return includeTarget && target ? { scale, zeroPoint, target } : { scale, zeroPoint };
}

/** The scale and zero point of a QuantizeLinear or DequantizeLinear node, given as itself or by name. */
export function getQuantizationParams(
  model: Model | string,
  node: NodeProto | string,
  options: { includeTarget?: boolean } = {},
): QuantizationParams {
  checkOptions('getQuantizationParams', options, ['includeTarget']);
  const editor = new GraphEditor(typeof model === 'string' ? load(model) : model);
  const found = typeof node === 'string' ? editor.nodes.find(({ name }) => name === node) : node;
  if (!found) throw new InputError(`The model has no node '${typeof node === 'string' ? node : ''}'.`);
  return paramsOf(editor, found, options.includeTarget ?? false);
}
