// A checkpoint's `transform_config`, and the matrices that go with it.
import { attachRotation, type Rotated, ROTATION_KEYS, type RotationKey } from '../../algorithms/calibration/online-rotation.js';
import type { Json } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import type { StoredTensors } from '../safetensors.js';

const STORED_ROTATION = new RegExp(`^(.*)\\.(${ROTATION_KEYS.join('|')})\\.weight$`);

/** Gives a model the rotations that a file has matrices for. */
export function attachStoredRotations(model: Module, tensors: StoredTensors): void {
  for (const [name, stored] of tensors) {
    const [, layer, key] = STORED_ROTATION.exec(name) ?? [];
    if (layer) attachRotation(model.getSubmodule(layer), key as RotationKey, stored.read().to('float32'));
  }
}

/** `undefined` for a model with no rotation. Layers whose matrices differ in size take their whole width. */
export function describeRotations(model: Module): Json | undefined {
  const groups = ROTATION_KEYS.flatMap((key): [string, Json][] => {
    const layers = (model.namedModules() as [string, Rotated][]).filter(([, layer]) => layer[key]);
    if (layers.length === 0) return [];
    const [name, side] = key.split('_');
    const targets = layers.map(([own]) => own);
    const sizes = new Set(layers.map(([, layer]) => layer[key]?.weight.size(0) ?? 0));
    const apply = [
      { targets, location: side, inverse: side === 'output', ignore: [] },
      { targets, location: `weight_${side}`, inverse: side === 'input', ignore: [] },
    ];
    const headDim = sizes.size === 1 ? [...sizes][0] : null;
    return [[name, { type: 'hadamard', apply, randomize: false, requires_grad: false, head_dim: headDim, precision: 'torch.float32' }]];
  });
  return groups.length > 0 ? { config_groups: Object.fromEntries(groups) } : undefined;
}
