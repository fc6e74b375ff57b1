// @ts-check
// Cuts the shipped sample from the full Fashion-MNIST: the first 5,000 training and 1,000 test images.
//   node scripts/cut-fashion-mnist.js FOLDER_WITH_THE_FOUR_GZ_FILES
import fs from 'node:fs';
import path from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';

const [source] = process.argv.slice(2);
if (!source) throw new Error('Pass the folder that holds the full Fashion-MNIST.');

for (const [split, count] of Object.entries({ train: 5000, t10k: 1000 })) {
  for (const name of [`${split}-images-idx3-ubyte.gz`, `${split}-labels-idx1-ubyte.gz`]) {
    const bytes = gunzipSync(fs.readFileSync(path.join(source, name)));
    const headerBytes = 4 + 4 * bytes[3];
    const itemBytes = (bytes.length - headerBytes) / bytes.readUInt32BE(4);
    bytes.writeUInt32BE(count, 4);
    const cut = gzipSync(bytes.subarray(0, headerBytes + count * itemBytes), { level: 9 });
    fs.writeFileSync(new URL(`../data/fashion-mnist/${name}`, import.meta.url), cut);
  }
}
