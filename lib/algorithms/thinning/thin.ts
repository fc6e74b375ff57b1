import { InputError, listSome, messageOf, warn } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { type Inputs, runModel } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { tensor } from '../../tensor/create.js';
import { tensorsIn } from '../../tensor/scope.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import type { ChannelGroup } from './channel-groups.js';
import { asPlainFunction, byChannel, tensorsByName } from './coupling.js';
import { resizeTensor, selected } from './surgery.js';

/** The indices that stay along one dimension of a tensor. */
export interface Cut {
  name: string;
  dim: number;
  kept: Tensor;
}

/** A channel goes if it is zero in all of its group's weights of this role. One always stays. */
export function planCuts(
  model: Module,
  groups: readonly ChannelGroup[],
  role: 'filter' | 'channel',
  refusesUneven: boolean,
): Cut[] {
  const tensors = tensorsByName(model);
  const dropped = new Map<string, { name: string; dim: number; indices: Set<number> }>();
  for (const { size, members, obstacle, isInterface } of groups) {
    const deciding = members.filter((member) => member.role === role);
    const isUsed = deciding.map((member) =>
      numbersOf(
        byChannel(present(tensors.get(member.name)), member, size)
          .ne(0)
          .any(1),
      ),
    );
    if (isInterface || !isUsed.some((flags) => flags.includes(0))) continue;
    const names = listSome(
      deciding.map(({ name }) => name),
      4,
    );
    if (obstacle) {
      warn(`${names} cannot be thinned: its channels go through ${obstacle}.`);
      continue;
    }
    if (new Set(isUsed.map(String)).size > 1) {
      const uneven = `${names} are coupled, but have different zero ${role}s`;
      if (refusesUneven) throw new InputError(`${uneven}. Prune them as one group, or set 'strict: false'.`);
      warn(`${uneven}, so only those that all share are removed.`);
    }
    const unused = range(size).filter((channel) => isUsed.every((flags) => !flags[channel]));
    for (const { name, dim, offset, repeat } of members) {
      const entry = dropped.get(`${name} ${dim}`) ?? { name, dim, indices: new Set<number>() };
      for (const channel of unused.slice(0, size - 1)) {
        for (const step of range(repeat)) entry.indices.add(offset + channel * repeat + step);
      }
      if (entry.indices.size > 0) dropped.set(`${name} ${dim}`, entry);
    }
  }
  return [...dropped.values()].flatMap(({ name, dim, indices }) => {
    const length = tensors.get(name)?.size(dim) ?? 0;
    const kept = tensor(
      range(length).filter((index) => !indices.has(index)),
      { dtype: 'int64' },
    );
    // A weight's quantizer may have a scale for each filter.
    const scales = [...tensors].filter(
      ([other, { shape }]) => dim === 0 && other.startsWith(`${name}_fake_quant.`) && shape[0] === length,
    );
    return [name, ...scales.map(([other]) => other)].map((cutName) => ({ name: cutName, dim, kept }));
  });
}

/** Removes the channels. With a sample, it undoes that if the model no longer runs, and warns if its outputs moved. */
export function applyCuts(model: Module, cuts: readonly Cut[], sample: Inputs | undefined): void {
  const outputs = (): Tensor[] =>
    sample ? tensorsIn(asPlainFunction(model, () => runModel(model, sample))) : [];
  const tensors = tensorsByName(model);
  const before = outputs();
  const originals = cuts.map(({ name }) => present(tensors.get(name)).detach());
  for (const { name, dim, kept } of cuts) {
    resizeTensor(model, name, selected(present(tensors.get(name)), dim, kept));
  }
  let change: number;
  try {
    change = Math.max(
      0,
      ...outputs().map(
        (after, index) => after.sub(before[index]).abs().max().item() / before[index].abs().max().item(),
      ),
    );
  } catch (error) {
    cuts.forEach(({ name }, index) => resizeTensor(model, name, originals[index].detach()));
    throw new InputError(
      `the model does not run when thinned, so it is left as it was: ${messageOf(error)}. If forward() spells out a size, use flatten() or -1 there.`,
    );
  }
  if (change > 1e-3) {
    warn(
      `thinning moved the outputs by ${(100 * change).toFixed(1)}% of their range, because removed channels still had a bias or a batch norm's shift. StructuredPruningModifier zeroes those too.`,
    );
  }
}
