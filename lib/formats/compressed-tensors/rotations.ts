// A checkpoint's `transform_config`, and the matrices that go with it.
import { z } from 'zod';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import {
  attachRotation,
  type Rotated,
  ROTATION_KEYS,
  type RotationKey,
} from '../../algorithms/calibration/online-rotation.js';
import { InputError, memberOf, printable } from '../../common/errors.js';
import type { Json } from '../../common/objects.js';
import { matchNamedModules } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { Config } from '../../runtime/format/config.js';
import type { StoredTensors } from '../safetensors.js';

const STORED_ROTATION = new RegExp(`^(.*)\\.(${ROTATION_KEYS.join('|')})\\.weight$`);

const transformsSchema = z.object({
  config_groups: z.record(
    z.string(),
    z.object({
      type: z.string(),
      randomize: z.boolean().default(false),
      head_dim: z.number().nullish(),
      apply: z.array(
        z.object({
          targets: z.array(z.string()),
          ignore: z.array(z.string()).default([]),
          location: z.string(),
        }),
      ),
    }),
  ),
});

/** The names of all matrices that a config calls for, with their sizes. Refuses transforms that are not done here. */
function matricesIn(model: Module, config: Config): [name: string, size: number][] {
  const stated = memberOf(config.quantization_config, 'transform_config');
  const groups = memberOf(stated, 'config_groups')
    ? transformsSchema.safeParse(stated).data?.config_groups
    : {};
  if (!groups) {
    throw new InputError("config.json's 'transform_config' cannot be read. Use the original model.");
  }
  return Object.entries(groups).flatMap(([group, { type, randomize, head_dim: size, apply }]) =>
    apply
      .filter(({ location }) => !location.startsWith('weight_'))
      .flatMap(({ targets, ignore, location }) => {
        const key = `${group}_${location}`;
        if (!type.endsWith('hadamard') || randomize || !ROTATION_KEYS.some((known) => known === key)) {
          throw new InputError(
            `The checkpoint transforms activations by ${printable(`${key} (${type})`)}, which is not done here. Use the original model.`,
          );
        }
        const layers = [...matchNamedModules(model, targets, { ignore })] as [string, Weighted][];
        return layers
          .filter(([, layer]) => !abilitiesOf(layer).isRouter)
          .map(([name, { weight }]): [string, number] => [
            `${name}.${key}.weight`,
            size ?? weight.size(location === 'input' ? 1 : 0),
          ]);
      }),
  );
}

/** Gives a model the rotations of a checkpoint, and returns its tensors with a matrix for each. A shared one is stored once. */
export function attachStoredRotations(model: Module, stored: StoredTensors, config: Config): StoredTensors {
  const tensors = new Map(stored);
  const keyOf = (name: string): string | undefined => STORED_ROTATION.exec(name)?.[2];
  const matrices = [...stored].filter(([name]) => keyOf(name));
  for (const [name, size] of matricesIn(model, config).filter(([own]) => !stored.has(own))) {
    const shared = matrices.find(([other, { shape }]) => keyOf(other) === keyOf(name) && shape[0] === size);
    if (!shared) throw new InputError(`The checkpoint has no matrix for ${name}. Save it again.`);
    tensors.set(name, shared[1]);
  }
  for (const [name, matrix] of tensors) {
    const [, layer, key] = STORED_ROTATION.exec(name) ?? [];
    if (layer) attachRotation(model.getSubmodule(layer), key as RotationKey, matrix.read().to('float32'));
  }
  return tensors;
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
    return [
      [
        name,
        {
          type: 'hadamard',
          apply,
          randomize: false,
          requires_grad: false,
          head_dim: headDim,
          precision: 'torch.float32',
        },
      ],
    ];
  });
  return groups.length > 0 ? { config_groups: Object.fromEntries(groups) } : undefined;
}
