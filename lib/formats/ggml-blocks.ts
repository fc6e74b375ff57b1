// A checkpoint holds weights on llama.cpp's grids as floats, which any reader takes. This file beside them has their blocks.
import fs from 'node:fs';
import path from 'node:path';
import { unpackBlocks } from '../algorithms/quantization/ggml.js';
import { InputError } from '../common/errors.js';
import { splitName } from '../nn/names.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { FILES } from './checkpoint.js';
import { openSafetensors, type StoredTensors } from './safetensors.js';

/** The key of a weight's blocks in the file, which is safetensors. */
export const blocksKey = (name: string, type: string): string => `${name}.${type}`;

/** The weights of a folder, each with its blocks if it has some. */
export function withBlocks(weights: StoredTensors, folder: string): StoredTensors {
  const file = path.join(folder, FILES.ggmlBlocks);
  if (!fs.existsSync(file)) return weights;
  const joined = new Map(weights);
  for (const [key, stored] of openSafetensors(file)) {
    const [name, type] = splitName(key);
    const weight = weights.get(name);
    if (!weight) continue;
    const read = (): Tensor => {
      const blocks = stored.read();
      if (tidy(() => unpackBlocks(blocks, type).equal(weight.read().to('float32')))) return blocks;
      throw new InputError(
        `${name} has changed since ${file} was written. Delete that file, or compress the model again.`,
      );
    };
    joined.set(name, { ...weight, blocks: { type, read } });
  }
  return joined;
}
