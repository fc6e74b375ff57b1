// Tensors that our side leaves in a case's folder. peers/compare.py reads them too.
import assert from 'node:assert';
import fs from 'node:fs';
import { Tensor, tensor } from 'sparsetorch';

const FLOAT_TOLERANCE = 1e-3;

function named(tensors: unknown): [string, Tensor][] {
  return Object.entries(tensors instanceof Tensor ? { input: tensors } : (tensors as Record<string, Tensor>));
}

/** Leaves one tensor, or an object of them, for the peers. */
export function leave(folder: string, name: 'inputs' | 'outputs', tensors: unknown): void {
  const index = named(tensors).map(([key, value]) => {
    fs.writeFileSync(`${folder}/${name}-${key}.bin`, value.data());
    return { key, dtype: value.dtype, shape: value.shape };
  });
  fs.writeFileSync(`${folder}/${name}.json`, JSON.stringify(index));
}

/** Holds a peer in this process to the float outputs that our side left. */
export function expectOurOutputs(folder: string, outputs: unknown): void {
  for (const [key, theirs] of named(outputs)) {
    const bytes = new Uint8Array(fs.readFileSync(`${folder}/outputs-${key}.bin`));
    const ours = tensor(new Float32Array(bytes.buffer));
    const distance = theirs.reshape(-1).sub(ours).norm().item() / ours.norm().item();
    assert(distance < FLOAT_TOLERANCE, `The peer's ${key} differs from ours by ${distance} of its size.`);
  }
}
