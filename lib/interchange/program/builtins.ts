// TorchScript's lists, tuples and dicts are arrays and plain objects here, so their operators are ours.
import { InputError } from '../../common/errors.js';
import { getOrAdd } from '../../common/objects.js';
import { stack, tensor } from '../../tensor/create.js';
import { call, isRecording } from '../../tensor/dispatch.js';
import { type DType, dtypeCode, dtypeOfCode } from '../../tensor/dtype.js';
import { type Nested, Tensor } from '../../tensor/tensor.js';
import type { ScriptNode } from './program.js';

type Builtin = (node: ScriptNode, ...args: never[]) => unknown;
type List = unknown[];
type Dict = Record<string, unknown>;

const MOST_SIZES = 8;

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

/** An object would put keys that are numbers first, so each dict's own order is kept beside it. */
const keyOrders = new WeakMap<Dict, Set<string>>();

const namesIn = (dict: Dict): string[] => [...(keyOrders.get(dict) ?? Object.keys(dict))];
const entriesIn = (dict: Dict): List[] => namesIn(dict).map((key) => [key, dict[key]]);

function withEntries(dict: Dict, entries: List[]): Dict {
  const order = getOrAdd(keyOrders, dict, () => new Set(Object.keys(dict)));
  for (const [key, value] of entries) {
    order.add(String(key));
    Object.defineProperty(dict, String(key), { value, enumerable: true, writable: true, configurable: true });
  }
  return dict;
}

function keysOf({ types }: ScriptNode, dict: Dict): unknown[] {
  return namesIn(dict).map((key) => (/^Dict\[(int|float)/.test(types[0]) ? Number(key) : key));
}

function valueAt(dict: Dict, key: string): unknown {
  if (Object.hasOwn(dict, key)) return dict[key];
  throw new InputError(`there is no key '${key}' among ${namesIn(dict).join(', ')}.`);
}

function popped(dict: Dict, key: string, ...fallback: List): unknown {
  const value = fallback.length > 0 && !Object.hasOwn(dict, key) ? fallback[0] : valueAt(dict, key);
  keyOrders.get(dict)?.delete(String(key));
  Reflect.deleteProperty(dict, key);
  return value;
}

/** `torch.tensor(data)`, of a number or of lists at any depth. */
function tensorOf(
  { types: [type] }: ScriptNode,
  data: Nested<number>,
  code: number | null,
  device: string | null,
): Tensor {
  const own = (['float', 'bool'].find((name) => type.includes(name)) ?? 'int64').replace(
    'float',
    'float32',
  ) as DType;
  const dtype = code === null ? own : dtypeOfCode(code);
  const numbers = [data].flat();
  // A few numbers may be sizes, which a capture must be able to follow.
  const isFollowed =
    isRecording() &&
    numbers.length > 0 &&
    numbers.length <= MOST_SIZES &&
    numbers.every((item) => typeof item === 'number');
  if (!isFollowed) return tensor(data, { dtype, device: device ?? undefined });
  const scalars = numbers.map((number) => call('scalar_tensor', number, dtypeCode(dtype), null, device));
  return Array.isArray(data) ? stack(scalars) : scalars[0];
}

const ANY: Record<string, Builtin> = {
  'prim::ListConstruct': (_, ...items: List) => items,
  'prim::TupleConstruct': (_, ...items: List) => items,
  'prim::DictConstruct': (_, ...flat: List) =>
    withEntries(
      {},
      flat.flatMap((key, index) => (index % 2 === 0 ? [[key, flat[index + 1]]] : [])),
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
  'aten::dict': (_, given: List[] | Dict = []) =>
    withEntries({}, Array.isArray(given) ? given : entriesIn(given)),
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
  'aten::__getitem__': (_, dict: Dict, key: string) => valueAt(dict, key),
  'aten::_set_item': (_, dict: Dict, key: string, value: unknown) => withEntries(dict, [[key, value]]),
  'aten::pop': (_, dict: Dict, key: string, ...fallback: List) => popped(dict, key, ...fallback),
  'aten::Delete': (_, dict: Dict, key: string) => popped(dict, key),
  'aten::__contains__': (_, dict: Dict, key: string) => Object.hasOwn(dict, key),
  'aten::get': (_, dict: Dict, key: string, fallback: unknown = null) =>
    Object.hasOwn(dict, key) ? dict[key] : fallback,
  'aten::keys': keysOf,
  'aten::values': (_, dict: Dict) => namesIn(dict).map((key) => dict[key]),
  'aten::items': (node, dict: Dict) => keysOf(node, dict).map((key) => [key, dict[String(key)]]),
  'aten::update': (_, dict: Dict, other: Dict) => withEntries(dict, entriesIn(other)),
  'aten::copy': (_, dict: Dict) => withEntries({}, entriesIn(dict)),
};

/** Our own form of a node's operator, if libtorch's cannot serve. */
export function builtinFor({
  kind,
  types: [first = ''],
}: ScriptNode): ((node: ScriptNode, ...args: unknown[]) => unknown) | undefined {
  const byContainer: Partial<Record<string, Record<string, Builtin>>> = { 'List[': LIST, 'Dict[': DICT };
  const byType = byContainer[first.slice(0, 5)]?.[kind];
  const makesTensor = /^aten::(as_)?tensor$/.test(kind) && first !== 'Tensor';
  return (byType ?? (makesTensor ? tensorOf : ANY[kind])) as ReturnType<typeof builtinFor>;
}
