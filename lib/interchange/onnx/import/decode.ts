// From ONNX's messages to an `ImportedGraph` and its constants.
import type { onnx as Onnx } from 'onnx-proto';
import { InputError } from '../../../common/errors.js';
import { product } from '../../../common/numbers.js';
import { keysOf, mapValues } from '../../../common/objects.js';
import { tensor } from '../../../tensor/create.js';
import { bytesPerElement, type DType } from '../../../tensor/dtype.js';
import type { Tensor } from '../../../tensor/tensor.js';
import type { InputSpec } from '../../program/signature.js';
import {
  ELEMENT_TYPES,
  fromTensorProto,
  type GraphProto,
  type Model,
  type NodeProto,
  type TensorProto,
  type ValueInfo,
} from '../proto.js';
import { Constants } from './constants.js';
import { ImportedGraph, ImportedNode, type Setting } from './node.js';

const UINT4 = 21;
const INT4 = 22;
const OTHER_TYPES: Record<number, string> = {
  4: 'uint16',
  8: 'string',
  12: 'uint32',
  13: 'uint64',
  14: 'complex64',
  15: 'complex128',
  [UINT4]: 'uint4',
  [INT4]: 'int4',
};
const MOST_DEPTH = 32;
const MOST_NODES = 1_000_000;

const textOf = (bytes: Uint8Array | null | undefined): string => Buffer.from(bytes ?? []).toString();
/** A slice's open end is the largest int64. */
const safe = (value: unknown): number =>
  Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, Number(value)));

/** Two to a byte, the first in the low bits. */
function fourBitTensor({ dataType, rawData, int32Data }: TensorProto, shape: number[]): Tensor {
  const bytes = rawData?.length ? rawData : (int32Data ?? []);
  if (bytes.length !== Math.ceil(product(shape) / 2)) {
    throw new InputError('a tensor has the wrong number of bytes');
  }
  const levels = Uint8Array.from(
    { length: product(shape) },
    (_, at) => (bytes[at >> 1] >> (4 * (at % 2))) & 15,
  );
  return tensor(dataType === UINT4 ? levels : Int8Array.from(levels, (level) => (level ^ 8) - 8), { shape });
}

/** What a function's body is called with. */
interface Call {
  rename: (name: string) => string;
  settings: ImportedNode['settings'];
  depth: number;
}

/** Reads one file. All that it cannot take is in `unsupported` afterwards. */
export class Decoder {
  readonly constants: Constants = new Constants();
  readonly unsupported: Set<string> = new Set();
  private readonly opsets: Map<string, number>;
  private nodeCount = 0;

  /** `load` fills in a tensor whose data is in another file. `scopes` has the modules of the top graph's nodes. */
  constructor(
    private readonly model: Model,
    private readonly load: (tensor: TensorProto) => TensorProto,
    private readonly scopes: ReadonlyMap<NodeProto, string | undefined>,
  ) {
    this.opsets = new Map(
      model.opsetImport?.map(({ domain, version }) => [
        domain === 'ai.onnx' ? '' : (domain ?? ''),
        Number(version),
      ]),
    );
  }

  dtypeOf(type: number | null | undefined): DType | undefined {
    const dtype = keysOf(ELEMENT_TYPES).find((known) => ELEMENT_TYPES[known] === type);
    if (!dtype) this.unsupported.add(`tensors of ${OTHER_TYPES[type ?? 0] ?? `element type ${type}`}`);
    return dtype;
  }

  private tensorOf(given: TensorProto): Tensor {
    const stored = this.load(given);
    const shape = (stored.dims ?? []).map(Number);
    if (!shape.every((size) => Number.isSafeInteger(size) && size >= 0)) {
      throw new InputError(`'${stored.name}' has no valid shape`);
    }
    if (stored.dataType === UINT4 || stored.dataType === INT4) return fourBitTensor(stored, shape);
    const dtype = this.dtypeOf(stored.dataType);
    if (!dtype) return tensor([]);
    if (stored.rawData?.length && stored.rawData.length !== product(shape) * bytesPerElement(dtype)) {
      throw new InputError(`'${stored.name}' has the wrong number of bytes`);
    }
    return fromTensorProto(stored);
  }

  private settingOf(attribute: Onnx.IAttributeProto, call: Call): Setting | undefined {
    if (attribute.refAttrName) return call.settings[attribute.refAttrName];
    // By AttributeProto.AttributeType.
    const readers: Partial<Record<number, () => Setting>> = {
      1: () => Number(attribute.f),
      2: () => safe(attribute.i),
      3: () => textOf(attribute.s),
      4: () => this.tensorOf(attribute.t ?? {}).keep(),
      5: () => this.graphOf(attribute.g ?? {}, { ...call, depth: call.depth + 1 }),
      6: () => attribute.floats ?? [],
      7: () => (attribute.ints ?? []).map(safe),
      8: () => (attribute.strings ?? []).map(textOf),
    };
    return readers[attribute.type ?? 0]?.();
  }

  private addConstant(node: ImportedNode): void {
    const [[key, value] = ['no value']] = Object.entries(node.settings);
    if (!/^value(_(float|int)s?)?$/.test(key) || value === undefined) {
      this.unsupported.add(`Constant with ${key}`);
      return;
    }
    const made =
      key === 'value'
        ? (value as Tensor)
        : tensor(value as number[], { dtype: key.includes('int') ? 'int64' : 'float32' });
    this.constants.set(node.outputs[0], { tensor: made, origin: node.outputs[0] });
  }

  /** The nodes of a function that the file defines, with names of their own for this call. */
  private inlined(node: ImportedNode, definition: Onnx.IFunctionProto, depth: number): ImportedNode[] {
    const prefix = `${node.op}#${this.nodeCount}/`;
    const outer = new Map([
      ...(definition.input ?? []).map((name, index) => [name, node.inputs[index] ?? ''] as const),
      ...(definition.output ?? []).flatMap((name, index) =>
        node.outputs[index] ? [[name, node.outputs[index]] as const] : [],
      ),
    ]);
    const rename = (name: string): string => outer.get(name) ?? (name && prefix + name);
    return (definition.node ?? []).flatMap((inner) =>
      this.nodesOf(inner, { rename, settings: node.settings, depth: depth + 1 }),
    );
  }

  private nodesOf(given: NodeProto, call: Call): ImportedNode[] {
    this.nodeCount++;
    if (call.depth > MOST_DEPTH || this.nodeCount > MOST_NODES) {
      throw new InputError('its functions or graphs nest without end');
    }
    const domain = given.domain === 'ai.onnx' ? '' : (given.domain ?? '');
    const attributes = Object.fromEntries(
      (given.attribute ?? []).map((attribute) => [attribute.name ?? '', attribute]),
    );
    const node = new ImportedNode(
      domain ? `${domain}.${given.opType}` : (given.opType ?? ''),
      (given.input ?? []).map(call.rename),
      (given.output ?? []).map(call.rename),
      mapValues(attributes, (attribute) => this.settingOf(attribute, call)),
    );
    Object.assign(node, {
      name: given.name ?? '',
      scope: this.scopes.get(given),
      opset: this.opsets.get('') ?? Infinity,
    });
    for (const key of ['to', 'dtype', 'output_dtype']) {
      if (node.number(key, 0) !== 0) this.dtypeOf(node.number(key));
    }
    const definition = this.model.functions?.find(
      ({ name, domain: own }) => name === given.opType && own === given.domain,
    );
    if (definition) return this.inlined(node, definition, call.depth);
    if (node.op !== 'Constant') return [node];
    this.addConstant(node);
    return [];
  }

  graphOf(graph: GraphProto, call: Call = { rename: (name) => name, settings: {}, depth: 0 }): ImportedGraph {
    if (graph.sparseInitializer?.length) this.unsupported.add('sparse initializers');
    const stored = new Set(graph.initializer?.map(({ name }) => name));
    // Branches may use one name for different things.
    const prefix = call.depth === 0 ? '' : `body#${this.nodeCount++}/`;
    const own = new Set([
      ...stored,
      ...(graph.input ?? []).map(({ name }) => name),
      ...(graph.node ?? []).flatMap(({ output }) => output ?? []),
    ]);
    const rename = (name: string): string => (name && own.has(name) ? prefix + name : call.rename(name));
    for (const initializer of graph.initializer ?? []) {
      const origin = initializer.name ?? '';
      this.constants.set(rename(origin), { tensor: this.tensorOf(initializer), origin });
    }
    const namesOf = (values: ValueInfo[]): string[] => values.map(({ name }) => rename(name ?? ''));
    return new ImportedGraph(
      namesOf((graph.input ?? []).filter(({ name }) => !stored.has(name))),
      (graph.node ?? []).flatMap((node) => this.nodesOf(node, { ...call, rename })),
      namesOf(graph.output ?? []),
    );
  }

  specOf({ name, type }: ValueInfo): InputSpec {
    const { tensorType } = type ?? {};
    const dims = tensorType?.shape?.dim?.map(({ dimValue, dimParam }, axis) =>
      Number(dimValue) > 0
        ? Number(dimValue)
        : { name: /^[\w.]+$/.test(dimParam ?? '') ? String(dimParam) : `axis_${axis}` },
    );
    return { name: name ?? '', dtype: tensorType ? this.dtypeOf(tensorType.elemType) : undefined, dims };
  }
}
