// Protocol buffers with no schema, for reading a few fields of a message.

/** A message's fields by number, in their order. */
export function fieldsOf(message: Buffer): [number, Buffer | number][] {
  let at = 0;
  const varint = (): number => {
    let value = 0;
    for (let weight = 1; ; weight *= 128) {
      const byte = message.readUInt8(at++);
      value += (byte & 127) * weight;
      if (byte < 128) return value;
    }
  };
  const bytes = (length: number): Buffer => {
    if (!(at + length <= message.length)) throw new RangeError('it ends early');
    at += length;
    return message.subarray(at - length, at);
  };
  const readers: Partial<Record<number, () => Buffer | number>> = {
    0: varint,
    1: () => bytes(8),
    2: () => bytes(varint()),
    5: () => bytes(4).readFloatLE(),
  };
  const fields: [number, Buffer | number][] = [];
  while (at < message.length) {
    const tag = varint();
    const read = readers[tag % 8];
    if (!read) throw new RangeError('it is no protocol buffer');
    fields.push([Math.floor(tag / 8), read()]);
  }
  return fields;
}
