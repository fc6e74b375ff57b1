import { crc32 } from 'node:zlib';

/** A zip archive of uncompressed files. */
export function zip(files) {
  const [bodies, directory] = [[], []];
  for (const [name, contents] of Object.entries(files)) {
    const [path, data] = [Buffer.from(name), Buffer.from(contents)];
    const shared = Buffer.alloc(26);
    [crc32(data), data.length, data.length, path.length].forEach((value, i) =>
      shared.writeUInt32LE(value, 10 + 4 * i),
    );
    const tail = Buffer.alloc(14);
    tail.writeUInt32LE(Buffer.concat(bodies).length, 10);
    bodies.push(Buffer.from('PK\x03\x04'), shared, path, data);
    directory.push(Buffer.from('PK\x01\x02\0\0'), shared, tail, path);
  }
  const end = Buffer.alloc(22);
  end.write('PK\x05\x06');
  for (const offset of [8, 10]) end.writeUInt16LE(Object.keys(files).length, offset);
  end.writeUInt32LE(Buffer.concat(directory).length, 12);
  end.writeUInt32LE(Buffer.concat(bodies).length, 16);
  return Buffer.concat([...bodies, ...directory, end]);
}
