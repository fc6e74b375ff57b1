// A .pt2 archive: JSON, and the bytes of tensors. Nothing in it that is pickled is ever opened.
import { z } from 'zod';
import { InputError, printable } from '../../common/errors.js';
import { product, sum } from '../../common/numbers.js';
import { mapValues } from '../../common/objects.js';
import { ZipArchive } from '../../common/zip.js';
import { fromBytes, zeros } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { bytesPerElement, type DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { UnsupportedError } from '../program/refusals.js';
import { type ExportedProgram, payloadsSchema, programSchema } from './schema.js';

const SCHEMA_VERSION = 8;
const DTYPES: Partial<Record<number, DType>> = {
  1: 'uint8',
  2: 'int8',
  3: 'int16',
  4: 'int32',
  5: 'int64',
  6: 'float16',
  7: 'float32',
  8: 'float64',
  12: 'bool',
  13: 'bfloat16',
  29: 'float8_e4m3fn',
};
/** An expanded tensor, such as a row of positions for each item, has more elements than its data. */
const MOST_EXPANSION = 4096;
const OLD_LAYOUT =
  'has the layout of an older PyTorch, whose weights are pickled. Export and save it again with PyTorch 2.9 or later.';

/** By the schema's numbers. */
export function dtypeOfScalarType(code: unknown): DType {
  const dtype = DTYPES[Number(code)];
  if (dtype) return dtype;
  throw new UnsupportedError(
    `has tensors of PyTorch's scalar type ${Number(code) - 1}, which sparsetorch lacks. Convert them to float32, and export again.`,
  );
}

/** True for a file that torch.export.save wrote, or that is named so. */
export function isTorchExport(location: string): boolean {
  const zip = /\.pt2$/i.test(location) ? undefined : ZipArchive.open(location, 'model file');
  return (
    /\.pt2$/i.test(location) ||
    ['archive_format', 'serialized_exported_program.json'].some((name) => zip?.find(name))
  );
}

/** Parses with a message that says where the JSON is wrong. */
export function parsed<Schema extends z.ZodType>(schema: Schema, value: unknown): z.output<Schema> {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  throw new InputError(`its program is malformed at ${error.issues[0].path.join('.')}`);
}

/** A stored tensor. Tied ones have one identity. */
export interface Payload {
  identity: string;
  requiresGrad: boolean;
  read: () => Tensor;
}

/** An open archive. */
export class ExportArchive {
  readonly program: ExportedProgram;
  private readonly payloads: z.output<typeof payloadsSchema>['config'];

  constructor(private readonly zip: ZipArchive) {
    if (zip.find('serialized_exported_program.json') ?? zip.find('data/weights/model.pt')) {
      throw new UnsupportedError(OLD_LAYOUT);
    }
    if (zip.find('archive_format') && !zip.find('models/model.json')) {
      throw new UnsupportedError(
        'holds no exported program. Write it with torch.export.save, and not with AOTInductor.',
      );
    }
    const json = this.json('models/model.json');
    const { major } = parsed(programSchema.pick({ schema_version: true }), json).schema_version;
    if (major !== SCHEMA_VERSION) {
      throw new UnsupportedError(
        `has schema version ${major}, and this sparsetorch reads ${SCHEMA_VERSION}. Upgrade it, or export to ONNX.`,
      );
    }
    this.program = parsed(programSchema, json);
    const configOf = (kind: string): ExportArchive['payloads'] =>
      mapValues(
        parsed(payloadsSchema, this.json(`data/${kind}/model_${kind}_config.json`)).config,
        (payload) => ({ ...payload, path_name: `data/${kind}/${payload.path_name}` }),
      );
    this.payloads = { ...configOf('constants'), ...configOf('weights') };
  }

  private bytes(name: string): Buffer {
    const entry = this.zip.find(name);
    if (!entry) throw new InputError(`it lacks ${name}`);
    return entry.read(0, entry.size);
  }

  /** A slice's open end is the largest int64, which becomes the largest safe number. */
  private json(name: string): unknown {
    const safe = (key: string, value: unknown): unknown =>
      key === 'as_int' && typeof value === 'number'
        ? Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, value))
        : value;
    return JSON.parse(this.bytes(name).toString(), safe);
  }

  /** A parameter, a buffer or a constant, by its name in the model. */
  payload(name: string): Payload {
    if (!Object.hasOwn(this.payloads, name)) throw new InputError(`it lacks the tensor '${name}'`);
    const { path_name: path, use_pickle: isPickled, tensor_meta: meta } = this.payloads[name];
    if (isPickled || !meta) {
      throw new UnsupportedError(
        `keeps '${printable(name)}' as a pickled object, which would run code. Export the model with plain tensors, before quantizing it.`,
      );
    }
    const dtype = dtypeOfScalarType(meta.dtype);
    const [shape, strides, [offset]] = [meta.sizes, meta.strides, [meta.storage_offset]].map((list) =>
      list.map(({ as_int: size }) => size ?? 0),
    );
    const read = (): Tensor => {
      if (shape.includes(0)) return zeros(shape, { dtype });
      const bytes = this.bytes(path);
      const length = bytes.length / bytesPerElement(dtype);
      const last = offset + sum(shape.map((size, axis) => (size - 1) * strides[axis]));
      if (!Number.isInteger(length) || !(last < length) || product(shape) > MOST_EXPANSION * length) {
        throw new InputError(`'${name}' does not fit its data`);
      }
      return call('as_strided', fromBytes(bytes, dtype, [length]), shape, strides, offset).contiguous();
    };
    return {
      identity: JSON.stringify([path, dtype, shape, strides, offset]),
      requiresGrad: meta.requires_grad,
      read,
    };
  }
}
