// Finds the heads, columns and channels that a model can lose, and cuts them out.
import { range } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import { abilitiesOf, type UnitGroup } from '../../nn/abilities.js';
import { Conv1d, Conv2d } from '../../nn/convolution.js';
import type { Inputs } from '../../nn/inputs.js';
import { Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { tensor } from '../../tensor/create.js';
import type { ChannelGroup } from './channel-groups.js';
import { tensorsByName, traceChannelGroups } from './coupling.js';
import type { Cut } from './thin.js';

/** A layer that is one matrix product of its inputs, and so can be refitted by least squares. */
export type Reader = Linear | Conv1d | Conv2d;

function isReader(layer: Module): layer is Reader {
  if (!(layer instanceof Conv1d || layer instanceof Conv2d)) return layer instanceof Linear;
  const { groups = 1 } = layer.geometry;
  return groups === 1;
}

function asUnitGroup(model: Module, { size, members, obstacle, isInterface }: ChannelGroup): UnitGroup[] {
  const readers = members.filter(({ role }) => role === 'channel');
  if (obstacle || isInterface || readers.length === 0) return [];
  const names = readers.map(({ name }) => splitName(name)[0]);
  const readOnlyThese = readers.every(({ repeat }, at) => {
    const layer = model.getSubmodule(names[at]);
    return isReader(layer) && layer.weight.size(1) === size * repeat;
  });
  const [reader, ...otherReaders] = names;
  return readOnlyThese ? [{ kind: 'channels', reader, otherReaders, count: size, members }] : [];
}

/** Every layer that reads a group. */
export const readersOf = ({ reader, otherReaders = [] }: UnitGroup): string[] => [reader, ...otherReaders];

/** Those that the model names itself; or else the channels that its graph shows. */
export function unitGroupsOf(model: Module, sample: Inputs): UnitGroup[] {
  return (
    abilitiesOf(model).unitGroups?.() ??
    traceChannelGroups(model, sample).flatMap((group) => asUnitGroup(model, group))
  );
}

/** What stays of each member without these units. */
export function cutsWithout(model: Module, { members }: UnitGroup, units: readonly number[]): Cut[] {
  const tensors = tensorsByName(model);
  const dropped = new Map<string, { name: string; dim: number; indices: Set<number> }>();
  for (const { name, dim, offset, repeat } of members) {
    const { indices } = getOrAdd(dropped, `${name} ${dim}`, () => ({
      name,
      dim,
      indices: new Set<number>(),
    }));
    for (const unit of units) for (const step of range(repeat)) indices.add(offset + unit * repeat + step);
  }
  return [...dropped.values()].map(({ name, dim, indices }) => {
    const kept = range(present(tensors.get(name)).size(dim)).filter((index) => !indices.has(index));
    return { name, dim, kept: tensor(kept, { dtype: 'int64' }) };
  });
}
