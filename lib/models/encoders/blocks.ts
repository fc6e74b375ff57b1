import { present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { Identity } from '../../nn/activations.js';
import type { Module } from '../../nn/module.js';

/** The blocks that the model still has, with their places in the whole list. */
export function blocksOf(model: Module): { name: string; index: number }[] {
  const list = present(abilitiesOf(model).blocks);
  return model
    .getSubmodule(list)
    .namedChildren()
    .flatMap(([key, block]) =>
      block instanceof Identity ? [] : { name: `${list}.${key}`, index: Number(key) },
    );
}
