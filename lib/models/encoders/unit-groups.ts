// An encoder's attention heads and feed-forward columns, from its family's names for its layers.
import { tensorsByName } from '../../algorithms/thinning/coupling.js';
import type { UnitGroup, UnitMember } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { type BlockLayers, type EncoderFamily, layerOf, type LayerPart } from './family.js';

/** The layers of a block that thinning changes. */
export type ThinnedLayers = Pick<
  BlockLayers,
  'query' | 'key' | 'value' | 'attended' | 'expand' | 'gates' | 'contract'
>;

/** Heads are left out where they share their keys, or where other tensors are laid out by head. */
export function encoderUnitGroups(
  model: Module,
  family: Pick<
    EncoderFamily<string>,
    'encoderName' | 'blocks' | 'keepsAllHeads' | 'otherHeadLayers' | 'headsListedIn'
  > & { blockLayers: ThinnedLayers },
  headWidth: number,
): UnitGroup[] {
  const tensors = tensorsByName(model);
  const groupOf = (
    block: string,
    kind: UnitGroup['kind'],
    makers: LayerPart[],
    read: string,
    repeat: number,
  ): UnitGroup[] => {
    const reader = `${block}.${read}`;
    const width = tensors.get(`${reader}.weight`)?.size(1);
    if (width === undefined) return [];
    const members: UnitMember[] = [{ name: `${reader}.weight`, dim: 1, offset: 0, repeat }];
    for (const part of makers) {
      const layer = `${block}.${layerOf(part)}`;
      const { index, count } = typeof part === 'string' ? { index: 0, count: 1 } : part;
      const outputs = tensors.get(`${layer}.weight`)?.size(0);
      if (outputs !== undefined && outputs !== count * width) return [];
      const names = [`${layer}.weight`, `${layer}.bias`].filter((name) => tensors.has(name));
      members.push(...names.map((name) => ({ name, dim: 0, offset: index * width, repeat })));
    }
    return [{ kind, reader, count: width / repeat, members }];
  };

  const { query, key, value, attended, expand, gates = [], contract } = family.blockLayers;
  const headsOf = (block: string): UnitGroup[] => {
    const { keepsAllHeads, otherHeadLayers = [], headsListedIn } = family;
    if (keepsAllHeads) return [];
    const others = otherHeadLayers.filter((layer) => tensors.has(`${block}.${layer}.weight`));
    const groups = groupOf(block, 'heads', [query, key, value, ...others], attended, headWidth);
    if (headsListedIn === undefined) return groups;
    const listedIn = headsListedIn ? `${block}.${headsListedIn}` : block;
    return groups.map((group) => ({ ...group, listedIn }));
  };
  const list = `${family.encoderName}.${family.blocks}`;
  return model
    .getSubmodule(list)
    .namedChildren()
    .flatMap(([index]) => [
      ...headsOf(`${list}.${index}`),
      ...groupOf(`${list}.${index}`, 'columns', [expand, ...gates], contract, 1),
    ]);
}
