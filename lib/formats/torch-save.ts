// The files of torch.save: a zip archive since PyTorch 1.6, and a row of pickles before.
import { BinaryFile } from '../common/binary-file.js';
import { InputError, printable } from '../common/errors.js';
import { product, sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { ZipArchive, type ZipEntry } from '../common/zip.js';
import { fromBytes } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import { bytesPerElement, type DType, isDType } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import type { Shape, Tensor } from '../tensor/tensor.js';
import { MalformedPickle, type PickleContext, Placeholder, unpickle } from './pickle.js';
import type { StoredTensor } from './safetensors.js';

const MAX_PICKLE_BYTES = 100_000_000;
/** A tensor may repeat its storage's elements, as `expand` does, but not without end. */
const MAX_EXPANDED_ELEMENTS = 2 ** 26;
const LEGACY_MAGIC = Buffer.from('8a0a6cfc9c46f9206aa85019', 'hex');

const STORAGE_TYPES: Partial<Record<string, DType>> = {
  Double: 'float64',
  Float: 'float32',
  Half: 'float16',
  BFloat16: 'bfloat16',
  Long: 'int64',
  Int: 'int32',
  Short: 'int16',
  Char: 'int8',
  Byte: 'uint8',
  Bool: 'bool',
  Untyped: 'uint8',
};

/** Nothing would run here either way, but a file that calls these is no mere checkpoint. */
const SYSTEM_CALL =
  /^(os|posix|nt|subprocess|socket|shutil|runpy|pty)\.[a-zP]|^(builtins|__builtin__)\.(eval|exec|compile|open|__import__)$/;

/** The error for weights that only Python's code could rebuild. */
export function needsPython(file: string, name: string): InputError {
  return new InputError(
    `${file} needs Python's ${printable(name.slice(0, 100))}, and pickled code is never run here. ` +
      'In Python, save the weights alone with torch.save(model.state_dict(), path), or the model as TorchScript.',
  );
}

class Storage {
  entry: ZipEntry | undefined;

  constructor(readonly dtype: DType) {}
}

/** A tensor in a torch.save file: a view of one of its storages. */
export class SavedTensor implements StoredTensor {
  constructor(
    private readonly storage: Storage,
    private readonly offset: number,
    readonly shape: Shape,
    private readonly strides: Shape,
    readonly dtype: DType = storage.dtype,
  ) {
    const isSizes = (list: unknown): boolean =>
      Array.isArray(list) &&
      list.length <= 64 &&
      list.every((size) => Number.isSafeInteger(size) && size >= 0);
    const isValid =
      storage instanceof Storage &&
      [[offset], shape, strides].every(isSizes) &&
      shape.length === strides.length;
    if (!isValid || typeof dtype !== 'string' || !isDType(dtype)) {
      throw new MalformedPickle('a tensor in it is malformed');
    }
  }

  /** The elements of the storage from this tensor's first to its last. */
  private get span(): number {
    return product(this.shape) === 0
      ? 0
      : 1 + sum(this.shape.map((size, dim) => (size - 1) * this.strides[dim]));
  }

  check(): void {
    const held = (this.storage.entry?.size ?? 0) / bytesPerElement(this.dtype);
    const count = product(this.shape);
    if (
      !this.storage.entry ||
      (count > 0 && this.offset + this.span > held) ||
      count > Math.max(held, MAX_EXPANDED_ELEMENTS)
    ) {
      throw new MalformedPickle(
        `it declares a tensor of shape [${this.shape.join(', ')}], but holds ${held} values for it`,
      );
    }
  }

  read(): Tensor {
    const width = bytesPerElement(this.dtype);
    const bytes =
      this.span === 0
        ? new Uint8Array()
        : present(this.storage.entry).read(this.offset * width, this.span * width);
    return tidy(() =>
      call('as_strided', fromBytes(bytes, this.dtype, [this.span]), this.shape, this.strides).contiguous(),
    );
  }
}

class Reader implements PickleContext {
  readonly storages = new Map<unknown, Storage>();
  readonly tensors: SavedTensor[] = [];

  constructor(private readonly path: string) {}

  private readonly tensor = (...args: ConstructorParameters<typeof SavedTensor>): SavedTensor => {
    this.tensors.push(new SavedTensor(...args));
    return this.tensors[this.tensors.length - 1];
  };

  /** Tensors and containers are rebuilt here. Any other name is a placeholder. */
  findGlobal(name: string): unknown {
    const storageType =
      STORAGE_TYPES[/^torch\.(?:cuda\.|storage\.)?([A-Z]\w+)Storage$/.exec(name)?.[1] ?? ''];
    if (storageType) return storageType;
    if (name.startsWith('torch.') && isDType(name.slice(6))) return name.slice(6);
    if (SYSTEM_CALL.test(name) && !/_result$/.test(name)) throw needsPython(this.path, name);
    type Args = [Storage, number, Shape, Shape, ...unknown[]];
    switch (name) {
      case 'collections.OrderedDict':
      case 'collections.defaultdict':
      case 'collections.Counter':
        return (items: unknown) =>
          new Map(Array.isArray(items) ? (items.filter(Array.isArray) as [unknown, unknown][]) : []);
      case 'torch._utils._rebuild_tensor':
      case 'torch._utils._rebuild_tensor_v2':
        return (...[storage, offset, shape, strides]: Args) => this.tensor(storage, offset, shape, strides);
      case 'torch._utils._rebuild_tensor_v3':
        return (...[storage, offset, shape, strides, , , dtype]: Args) =>
          this.tensor(storage, offset, shape, strides, dtype as DType);
      case 'torch.Size':
      case 'torch._utils._rebuild_parameter':
      case 'torch._utils._rebuild_parameter_with_state':
        return (data: unknown) => data;
      default:
        return new Placeholder(name);
    }
  }

  persistentLoad(id: unknown): Storage {
    const [kind, dtype, key] = Array.isArray(id) ? (id as unknown[]) : [];
    if (dtype instanceof Placeholder) throw needsPython(this.path, dtype.pythonName);
    if (kind !== 'storage' || typeof dtype !== 'string' || !isDType(dtype) || typeof key !== 'string') {
      throw new MalformedPickle('a storage in it is malformed');
    }
    if (!this.storages.has(key)) this.storages.set(key, new Storage(dtype));
    return present(this.storages.get(key));
  }
}

function readZip(zip: ZipArchive, reader: Reader): unknown {
  const pickle = zip.find('data.pkl');
  if (!pickle || pickle.size > MAX_PICKLE_BYTES) {
    throw new MalformedPickle('it has no data.pkl of a sensible size');
  }
  if (zip.find('byteorder')?.size === 'big'.length) {
    throw new MalformedPickle('it was saved on a big-endian machine');
  }
  const { value } = unpickle(pickle.read(0, pickle.size), 0, reader);
  for (const [key, storage] of reader.storages) storage.entry = zip.find(`data/${String(key)}`);
  return value;
}

function readLegacy(file: BinaryFile, reader: Reader): unknown {
  const head = file.read(0, Math.min(file.size, MAX_PICKLE_BYTES));
  if (!head.subarray(0, 32).includes(LEGACY_MAGIC)) {
    throw new MalformedPickle('it starts as neither torch.save nor safetensors would');
  }
  let at = 0;
  const next = (): unknown => {
    const { value, end } = unpickle(head, at, reader);
    at = end;
    return value;
  };
  // The magic number, the format's version and the machine's description come first.
  const [, , , value, keys] = Array.from({ length: 5 }, next);
  for (const key of Array.isArray(keys) ? keys : []) {
    const storage = reader.storages.get(key);
    if (!storage) throw new MalformedPickle('it lists a storage that nothing uses');
    const start = at + 8;
    const size = Number(file.read(at, 8).readBigUInt64LE()) * bytesPerElement(storage.dtype);
    if (start + size > file.size) throw new MalformedPickle('it is cut short');
    storage.entry = { size, read: (offset, length) => file.read(start + offset, length) };
    at = start + size;
  }
  return value;
}

/** What was saved, with dicts as Maps and tensors as `SavedTensor`s that are not yet read. */
export function openTorchSave(path: string): unknown {
  const file = new BinaryFile(path, 'PyTorch file');
  const reader = new Reader(path);
  try {
    const zip = ZipArchive.open(path, 'PyTorch file');
    const value = zip ? readZip(zip, reader) : readLegacy(file, reader);
    for (const tensor of reader.tensors) tensor.check();
    return value;
  } catch (error) {
    throw error instanceof MalformedPickle ? file.damaged(error.message) : error;
  }
}
