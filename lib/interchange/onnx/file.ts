import fs from 'node:fs';
import path from 'node:path';
import { BinaryFile, writePieces } from '../../common/binary-file.js';
import { checkText, InputError, messageOf } from '../../common/errors.js';
import { writeAtomically } from '../../common/files.js';
import { sum } from '../../common/numbers.js';
import { checkOptions } from '../../common/objects.js';
import { type Model, ModelProto, type TensorProto } from './proto.js';

/** Protocol buffers end at 2 GB; this leaves room for the graph itself. */
const MOST_INLINE_BYTES = 2 ** 31 - 2 ** 26;
const SMALLEST_EXTERNAL_BYTES = 1024;
/** Lets a runtime map the weights into memory. */
const ALIGNMENT = 4096;
const EXTERNAL = 1;

function entryOf(tensor: TensorProto, wanted: string): string | undefined {
  return tensor.externalData?.findLast(({ key }) => key === wanted)?.value ?? undefined;
}

/** The file that holds a tensor's data, if that is not the model's own. */
export function externalFileOf(tensor: TensorProto): string | undefined {
  return Number(tensor.dataLocation) === EXTERNAL ? (entryOf(tensor, 'location') ?? '') : undefined;
}

/** The tensor with its data, wherever in the folder that is. */
export function withExternalData(tensor: TensorProto, folder: string): TensorProto {
  const location = externalFileOf(tensor);
  if (location === undefined) return tensor;
  const offset = entryOf(tensor, 'offset') ?? '0';
  const length = entryOf(tensor, 'length');
  if (path.isAbsolute(location) || location.split(/[\\/]/).includes('..')) {
    throw new InputError(`The ONNX tensor '${tensor.name}' points outside its folder, to ${location}.`);
  }
  const file = new BinaryFile(path.join(folder, location), 'ONNX data file');
  const { name, dims, dataType } = tensor;
  return {
    name,
    dims,
    dataType,
    rawData: file.read(Number(offset), length === undefined ? file.size - Number(offset) : Number(length)),
  };
}

/** Reads the graph alone, and leaves external data where it is. */
export function loadStructure(location: string): Model {
  const file = new BinaryFile(location, 'ONNX file');
  return decodeModel(file, file.read(0, file.size));
}

/** The same, from the bytes of a file. */
export function decodeModel(file: BinaryFile, bytes: Uint8Array): Model {
  let model: Model;
  try {
    model = ModelProto.decode(bytes);
  } catch (error) {
    throw file.damaged(messageOf(error));
  }
  if (!model.graph) throw file.damaged('it holds no graph');
  return model;
}

/** Reads an ONNX file, with its external data. */
export function load(location: string): Model {
  const model = loadStructure(location);
  const initializers = model.graph?.initializer ?? [];
  for (const [index, tensor] of initializers.entries()) {
    initializers[index] = withExternalData(tensor, path.dirname(location));
  }
  return model;
}

/** Moves the large tensors to `dataFile`, and returns what stands for each in the model. */
function writeExternal(tensors: TensorProto[], dataFile: string): TensorProto[] {
  const pieces: Uint8Array[] = [];
  let offset = 0;
  const references = tensors.map((tensor): TensorProto => {
    const { name, dims, dataType, rawData } = tensor;
    if (!rawData || rawData.length < SMALLEST_EXTERNAL_BYTES) return tensor;
    const entries = { location: path.basename(dataFile), offset, length: rawData.length };
    const padding = new Uint8Array((ALIGNMENT - (rawData.length % ALIGNMENT)) % ALIGNMENT);
    pieces.push(rawData, padding);
    offset += rawData.length + padding.length;
    return {
      name,
      dims,
      dataType,
      dataLocation: EXTERNAL,
      externalData: Object.entries(entries).map(([key, value]) => ({ key, value: String(value) })),
    };
  });
  writeAtomically(dataFile, (draft) => writePieces(draft, pieces));
  return references;
}

/** Writes an ONNX file. Above 2 GB, or with `externalData`, weights go to `FILE.data`. Returns the bytes in all. */
export function save(model: Model, location: string, options: { externalData?: boolean } = {}): number {
  checkText("onnx.save's path", location);
  checkOptions('onnx.save', options, ['externalData']);
  const tensors = model.graph?.initializer ?? [];
  const isExternal =
    options.externalData === true ||
    sum(tensors.map((tensor) => tensor.rawData?.length ?? 0)) > MOST_INLINE_BYTES;
  const dataFile = `${location}.data`;
  const initializer = isExternal ? writeExternal(tensors, dataFile) : tensors;
  const bytes = ModelProto.encode({ ...model, graph: { ...model.graph, initializer } }).finish();
  writeAtomically(location, (draft) => writePieces(draft, [bytes]));
  return bytes.length + (isExternal ? fs.statSync(dataFile).size : 0);
}
