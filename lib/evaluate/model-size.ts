import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { isDirectory } from '../common/files.js';
import { sum } from '../common/numbers.js';
import { ONNX_FILES } from '../formats/weights.js';
import { isWebAddress, placeAt } from '../runtime/format/download.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';

async function downloadedBytes(address: string): Promise<number> {
  const place = await placeAt(address);
  return place.file?.size ?? 0;
}

/** The bytes of the files that hold a model's weights. */
export async function bytesAt(source: string): Promise<number> {
  if (isWebAddress(source)) return downloadedBytes(source);
  const location = source.startsWith('file://') ? fileURLToPath(source) : source;
  if (!isDirectory(location)) return fs.statSync(location).size;
  const names = fs.readdirSync(location);
  const kinds = [
    names.filter((name) => name === RUNTIME_FILES.model),
    ...[/\.onnx(_data|\.data)?$/, /\.(safetensors|ggml-blocks|gguf)$/, /\.(bin|pth?|pt2)$/].map((ending) =>
      names.filter((name) => ending.test(name)),
    ),
    ONNX_FILES.filter((name) => fs.existsSync(path.join(location, name))).slice(0, 1),
  ];
  const files = kinds.find(({ length }) => length > 0) ?? [];
  return sum(files.map((name) => fs.statSync(path.join(location, name)).size));
}
