// TorchScript's lists, tuples and dicts are arrays and plain objects here, so their operators are ours.
import { InputError } from '../../common/errors.js';
import { product } from '../../common/numbers.js';
import { tensor } from '../../tensor/create.js';
import { callNamed } from '../../tensor/dispatch.js';
import { Tensor } from '../../tensor/tensor.js';
import type { ScriptNode } from './program.js';

type Builtin = (node: ScriptNode, ...args: never[]) => unknown;
type List = unknown[];
type Dict = Record<string, unknown>;

function extended(list: List, items: List): List {
  list.push(...items);
  return list;
}

function checkIndex(list: List, index: number): void {
  if (index < -list.length || index >= list.length) {
    throw new InputError(`the index ${index} is outside a list of ${list.length}.`);
  }
}

function itemAt(list: List, index: number): unknown {
  checkIndex(list, index);
  return list.at(index);
}

function slice(list: List, start: number | null, end: number | null, step: number = 1): List {
  if (step > 0) return list.slice(start ?? 0, end ?? undefined).filter((_, index) => index % step === 0);
  const mirror = (index: number | null): number | null => (index === null ? null : -1 - index);
  return slice(list.toReversed(), mirror(start), mirror(end), -step);
}

function isInstance(value: unknown, type: string): boolean {
  if (value instanceof Tensor) return type === 'Tensor';
  if (Array.isArray(value)) return /^(List|Tuple|list|tuple)/.test(type);
  const names = {
    number: Number.isInteger(value) ? 'int' : 'float',
    boolean: 'bool',
    string: 'str',
    object: value === null ? 'None' : 'Dict',
  };
  return type.startsWith(names[typeof value as keyof typeof names]);
}

function keysOf({ types }: ScriptNode, dict: Dict): unknown[] {
  return Object.keys(dict).map((key) => (/^Dict\[(int|float)/.test(types[0]) ? Number(key) : key));
}

function fakeQuantizeIntegers(
  input: Tensor,
  scale: Tensor,
  zeroPoint: Tensor,
  grid: { slice_length: number; qmin: number; qmax: number },
): Tensor {
  const zero_point = zeroPoint.to(grid.qmin < 0 ? 'int8' : 'uint8');
  return callNamed('sparsetorch::fake_quantize', { input, scale, zero_point, ...grid, mantissa_bits: 0 });
}

const ANY: Record<string, Builtin> = {
  'prim::ListConstruct': (_, ...items: List) => items,
  'prim::TupleConstruct': (_, ...items: List) => items,
  'prim::DictConstruct': (_, ...flat: List) =>
    Object.fromEntries(
      flat.flatMap((key, index) => (index % 2 === 0 ? [[String(key), flat[index + 1]]] : [])),
    ),
  'prim::TupleIndex': (_, tuple: List, index: number) => itemAt(tuple, index),
  'prim::unchecked_cast': (_, value: unknown) => value,
  'prim::Uninitialized': () => null,
  'prim::CreateObject': () => ({}),
  'prim::isinstance': ({ value: types }, value: unknown) =>
    (types as string[]).some((type) => isInstance(value, type)),
  'prim::Print': (_, ...values: List) => console.log(...values),
  'prim::RaiseException': (_, message: string) => {
    throw new InputError(message);
  },
  'aten::warn': () => undefined,
  'aten::__is__': (_, a: unknown, b: unknown) => a === b,
  'aten::__isnot__': (_, a: unknown, b: unknown) => a !== b,
  'aten::str': (_, value: unknown) => String(value),
  'aten::format': (_, text: string, ...values: List) => text.replace(/\{\}/g, () => String(values.shift())),
  'aten::dict': () => ({}),
  // As our own operator, which ONNX export knows.
  'aten::fake_quantize_per_tensor_affine': (
    _,
    x: Tensor,
    scale: Tensor | number,
    zeroPoint: Tensor | number,
    qmin: number,
    qmax: number,
  ) => {
    const step = scale instanceof Tensor ? scale : tensor([scale]);
    const offset = zeroPoint instanceof Tensor ? zeroPoint : tensor([zeroPoint]);
    return fakeQuantizeIntegers(x, step, offset, { slice_length: 1, qmin, qmax });
  },
  'aten::fake_quantize_per_channel_affine': (
    _,
    x: Tensor,
    scale: Tensor,
    zeroPoint: Tensor,
    axis: number,
    qmin: number,
    qmax: number,
  ) => {
    return fakeQuantizeIntegers(x, scale, zeroPoint, {
      slice_length: product(x.shape.slice(axis + 1)),
      qmin,
      qmax,
    });
  },
};

const LIST: Record<string, Builtin> = {
  'aten::len': (_, list: List) => list.length,
  'aten::__getitem__': (_, list: List, index: number) => itemAt(list, index),
  'aten::_set_item': (_, list: List, index: number, item: unknown) => {
    checkIndex(list, index);
    list.splice(index, 1, item);
    return list;
  },
  'aten::append': (_, list: List, item: unknown) => extended(list, [item]),
  'aten::extend': (_, list: List, items: List) => extended(list, items),
  'aten::add_': (_, list: List, items: List) => extended(list, items),
  'aten::insert': (_, list: List, index: number, item: unknown) => list.splice(index, 0, item),
  'aten::pop': (_, list: List, index: number) => {
    checkIndex(list, index);
    return list.splice(index, 1)[0];
  },
  'aten::reverse': (_, list: List) => list.reverse(),
  'aten::clear': (_, list: List) => list.splice(0),
  'aten::list': (_, list: List) => [...list],
  'aten::copy': (_, list: List) => [...list],
  'aten::add': (_, a: List, b: List) => [...a, ...b],
  'aten::mul': (_, list: List, times: number) => Array.from({ length: times }, () => list).flat(),
  'aten::slice': (_, ...args: Parameters<typeof slice>) => slice(...args),
};

const DICT: Record<string, Builtin> = {
  'aten::len': (_, dict: Dict) => Object.keys(dict).length,
  'aten::__getitem__': (_, dict: Dict, key: string) => {
    if (Object.hasOwn(dict, key)) return dict[key];
    throw new InputError(`there is no key '${key}' among ${Object.keys(dict).join(', ')}.`);
  },
  'aten::_set_item': (_, dict: Dict, key: string, value: unknown) =>
    Object.defineProperty(dict, key, { value, enumerable: true, writable: true, configurable: true }),
  'aten::__contains__': (_, dict: Dict, key: string) => Object.hasOwn(dict, key),
  'aten::get': (_, dict: Dict, key: string, fallback: unknown = null) =>
    Object.hasOwn(dict, key) ? dict[key] : fallback,
  'aten::keys': keysOf,
  'aten::values': (_, dict: Dict) => Object.values(dict),
  'aten::items': (node, dict: Dict) => keysOf(node, dict).map((key) => [key, dict[String(key)]]),
  'aten::update': (_, dict: Dict, other: Dict) => Object.assign(dict, other),
  'aten::copy': (_, dict: Dict) => ({ ...dict }),
};

/** Our own form of a node's operator, if libtorch's cannot serve. */
export function builtinFor({
  kind,
  types: [first = ''],
}: ScriptNode): ((node: ScriptNode, ...args: unknown[]) => unknown) | undefined {
  const byContainer: Partial<Record<string, Record<string, Builtin>>> = { 'List[': LIST, 'Dict[': DICT };
  const byType = byContainer[first.slice(0, 5)]?.[kind];
  return (byType ?? ANY[kind]) as ReturnType<typeof builtinFor>;
}
