// Reads and rewrites a model's file as docs/runtime-format.md says, with none of the product's code.
import { crc32 } from 'node:zlib';

const JSON_KEYS = ['requires', 'program', 'signature', 'config', 'tokenizer', 'first_tier', 'cascade'];

/** The header with its metadata parsed, and the tensors' bytes. */
export function parseModelFile(bytes) {
  const length = Number(bytes.readBigUInt64LE());
  const header = JSON.parse(bytes.subarray(8, 8 + length).toString());
  for (const key of JSON_KEYS.filter((own) => own in header.__metadata__)) {
    header.__metadata__[key] = JSON.parse(header.__metadata__[key]);
  }
  return { header, data: Buffer.from(bytes.subarray(8 + length)) };
}

/** A file with the right checksum, whatever it holds. */
export function sealModelFile({ header, data }) {
  const metadata = { ...header.__metadata__, checksum: 'crc32:00000000' };
  for (const key of JSON_KEYS) metadata[key] = JSON.stringify(metadata[key]);
  const text = Buffer.from(JSON.stringify({ ...header, __metadata__: metadata }));
  const bytes = Buffer.concat([Buffer.alloc(8), text, data]);
  bytes.writeBigUInt64LE(BigInt(text.length));
  bytes.write(crc32(bytes).toString(16).padStart(8, '0'), bytes.indexOf('"checksum":"crc32:') + 18);
  return bytes;
}

/** The keys that lead to every value of a document. */
export function pathsIn(value, keys = []) {
  if (typeof value !== 'object' || value === null) return [keys];
  return [keys, ...Object.entries(value).flatMap(([key, item]) => pathsIn(item, [...keys, key]))];
}

export const valueAt = (document, keys) => keys.reduce((owner, key) => owner?.[key], document);
