// Python's pickle format, protocols 2 to 5. Nothing is imported or run: a class or function is
// whatever the caller's `findGlobal` makes of its name. Lists and tuples are arrays, and dicts Maps.

/** A pickle that cannot be read. The caller adds the file's name. */
export class MalformedPickle extends Error {}

/** Stands for an object of a class that is not known here. It does nothing, and keeps only a dictionary's items. */
export class Placeholder extends Map<unknown, unknown> {
  constructor(readonly pythonName: string) {
    super();
  }
}

/** Gives meaning to the names and the storages that a pickle refers to. */
export interface PickleContext {
  findGlobal(name: string): unknown;
  persistentLoad(id: unknown): unknown;
}

/** Reads one pickle from `start`, and returns its value and where it ends. */
export function unpickle(
  bytes: Buffer,
  start: number,
  context: PickleContext,
): { value: unknown; end: number } {
  const stack: unknown[] = [];
  const marks: number[] = [];
  const memo = new Map<number, unknown>();
  let at = start;

  const fail = (reason: string): never => {
    throw new MalformedPickle(reason);
  };
  const take = (length: number): Buffer => {
    if (!(length >= 0 && at + length <= bytes.length)) fail('its pickle is cut short');
    at += length;
    return bytes.subarray(at - length, at);
  };
  const unsigned = (width: number): number =>
    width === 8 ? Number(take(8).readBigUInt64LE()) : take(width).readUIntLE(0, width);
  const line = (): string =>
    take(bytes.indexOf(10, at) + 1 - at)
      .toString()
      .trimEnd();
  const pop = (count: number): unknown[] =>
    stack.length >= count ? stack.splice(stack.length - count) : fail('its pickle lacks a value');
  const sinceMark = (): unknown[] => stack.splice(marks.pop() ?? fail('its pickle lacks a mark'));
  const integer = (digits: Buffer): number =>
    digits
      .subarray(0, 16)
      .reduceRight(
        (value, digit, index) => value * 256 + (index === digits.length - 1 ? (digit << 24) >> 24 : digit),
        0,
      );
  const append = (items: unknown[]): void => {
    const list = stack.at(-1);
    if (Array.isArray(list)) for (const item of items) list.push(item);
  };
  const assign = (flat: unknown[]): void => {
    const dict = stack.at(-1);
    if (dict instanceof Map) {
      for (let index = 0; index < flat.length; index += 2) dict.set(flat[index], flat[index + 1]);
    }
  };
  const apply = ([callable, args]: unknown[]): unknown => {
    if (callable instanceof Placeholder) return new Placeholder(callable.pythonName);
    if (typeof callable !== 'function' || !Array.isArray(args) || args.length >= 64) {
      return fail('its pickle calls what is no function');
    }
    return Reflect.apply(callable, undefined, args);
  };
  const recall = (index: number): unknown =>
    memo.has(index) ? memo.get(index) : fail('its pickle refers to nothing');

  /** By opcode, under the names of Python's pickletools. Each of these pushes its result. */
  const values: Partial<Record<number, () => unknown>> = {
    0x4e /* NONE */: () => null,
    0x88 /* NEWTRUE */: () => true,
    0x89 /* NEWFALSE */: () => false,
    0x4a /* BININT */: () => take(4).readInt32LE(),
    0x4b /* BININT1 */: () => unsigned(1),
    0x4d /* BININT2 */: () => unsigned(2),
    0x8a /* LONG1 */: () => integer(take(unsigned(1))),
    0x8b /* LONG4 */: () => integer(take(unsigned(4))),
    0x8d /* BINUNICODE8 */: () => take(unsigned(8)).toString(),
    0x8e /* BINBYTES8 */: () => take(unsigned(8)),
    0x47 /* BINFLOAT */: () => take(8).readDoubleBE(),
    0x55 /* SHORT_BINSTRING */: () => take(unsigned(1)).toString(),
    0x54 /* BINSTRING */: () => take(unsigned(4)).toString(),
    0x8c /* SHORT_BINUNICODE */: () => take(unsigned(1)).toString(),
    0x58 /* BINUNICODE */: () => take(unsigned(4)).toString(),
    0x43 /* SHORT_BINBYTES */: () => take(unsigned(1)),
    0x42 /* BINBYTES */: () => take(unsigned(4)),
    0x96 /* BYTEARRAY8 */: () => take(unsigned(8)),
    0x5d /* EMPTY_LIST */: () => [],
    0x29 /* EMPTY_TUPLE */: () => [],
    0x8f /* EMPTY_SET */: () => [],
    0x7d /* EMPTY_DICT */: () => new Map(),
    0x74 /* TUPLE */: sinceMark,
    0x91 /* FROZENSET */: sinceMark,
    0x85 /* TUPLE1 */: () => pop(1),
    0x86 /* TUPLE2 */: () => pop(2),
    0x87 /* TUPLE3 */: () => pop(3),
    0x68 /* BINGET */: () => recall(unsigned(1)),
    0x6a /* LONG_BINGET */: () => recall(unsigned(4)),
    0x63 /* GLOBAL */: () => context.findGlobal(`${line()}.${line()}`),
    0x93 /* STACK_GLOBAL */: () =>
      context.findGlobal(
        pop(2)
          .map((part) => (typeof part === 'string' ? part : '?'))
          .join('.'),
      ),
    0x52 /* REDUCE */: () => apply(pop(2)),
    0x81 /* NEWOBJ */: () => apply(pop(2)),
    0x92 /* NEWOBJ_EX */: () => apply(pop(3)),
    0x32 /* DUP */: () => stack.at(-1),
    0x51 /* BINPERSID */: () => context.persistentLoad(pop(1)[0]),
  };
  const effects: Partial<Record<number, () => unknown>> = {
    0x80 /* PROTO */: () => take(1),
    0x95 /* FRAME */: () => take(8),
    0x30 /* POP */: () => pop(1),
    0x31 /* POP_MARK */: sinceMark,
    0x98 /* READONLY_BUFFER */: () => undefined,
    0x28 /* MARK */: () => marks.push(stack.length),
    0x71 /* BINPUT */: () => memo.set(unsigned(1), stack.at(-1)),
    0x72 /* LONG_BINPUT */: () => memo.set(unsigned(4), stack.at(-1)),
    0x94 /* MEMOIZE */: () => memo.set(memo.size, stack.at(-1)),
    0x61 /* APPEND */: () => append(pop(1)),
    0x65 /* APPENDS */: () => append(sinceMark()),
    0x90 /* ADDITEMS */: () => append(sinceMark()),
    0x73 /* SETITEM */: () => assign(pop(2)),
    0x75 /* SETITEMS */: () => assign(sinceMark()),
    // An object's attributes, such as a state dict's version numbers, are of no use here.
    0x62 /* BUILD */: () => pop(1),
  };

  for (let opcode = unsigned(1); opcode !== 0x2e /* STOP */; opcode = unsigned(1)) {
    const value = values[opcode];
    const effect = effects[opcode];
    if (value) stack.push(value());
    else if (effect) effect();
    else fail(`its pickle has the unknown opcode 0x${opcode.toString(16)}`);
  }
  return { value: pop(1)[0], end: at };
}
