import { z } from 'zod';
import type { ChannelGroup, Member } from '../../algorithms/thinning/channel-groups.js';
import {
  byChannel,
  groupFromNames,
  sampleFor,
  tensorsByName,
  traceChannelGroups,
} from '../../algorithms/thinning/coupling.js';
import { listSome, warn } from '../../common/errors.js';
import { roundHalfEven, sum } from '../../common/numbers.js';
import { present, toList } from '../../common/objects.js';
import { uniqueParameters } from '../../match/parameters.js';
import type { Parameter } from '../../nn/parameter.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { onesLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GRADUAL_KEYS, gradualPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

const OTHER_ROLE = { filter: 'channel', channel: 'filter' };

/** Prunes whole filters or input channels by their L2 norm, the same ones in coupled layers. A pruned filter's bias and batch norm are zeroed too. */
export class StructuredPruningModifier extends PruningModifier.with({
  ...GRADUAL_KEYS,
  /** The parameters, by name or pattern. */
  params: setting.names.default('__ALL_PRUNABLE__'),
  /** The share of zeros to reach. */
  finalSparsity: setting.fraction,
  /** Whole outputs (`filter`), or whole inputs (`channel`). */
  maskType: z.enum(['filter', 'channel']).default('filter'),
  /** Lists of parameters that lose the same channels. @default found by recording the model */
  paramGroups: z.array(z.array(setting.name)).optional(),
}) {
  /** The weights that the recipe names. */
  private named: string[] = [];
  /** Each group's channels before any thinning, which sparsity is a share of. */
  private fullSizes: Record<string, number> = {};

  protected plan(): PruningPlan {
    return gradualPlan(this);
  }

  override get calibrationBatches(): number {
    return 1;
  }

  /** @internal */
  override get turn(): number {
    return 0;
  }

  protected override check(): void {
    super.check();
    if (this.globalSparsity) {
      this.fail(['globalSparsity'], "each group is pruned by itself, so 'global_sparsity' must be false.");
    }
  }

  private isScored = ({ name, role }: Member): boolean => role === this.maskType && this.named.includes(name);

  private groups({ model, calibrationData }: ModifierContext): ChannelGroup[] {
    const given = this.paramGroups?.map((names, index) =>
      this.findParameters(model, names, ['paramGroups', index]).map(([name]) => name),
    );
    const sample = (): ReturnType<typeof sampleFor> => sampleFor(model, calibrationData);
    let traced: ChannelGroup[] = [];
    try {
      traced = this.blaming([], () => traceChannelGroups(model, sample()));
    } catch (error) {
      if (!given) throw error;
    }
    // Only a name of its own prunes the model's inputs or its classes.
    const sparesInterface = toList(this.params).includes('__ALL_PRUNABLE__');
    if (!given) {
      return traced.filter(
        (group) => group.members.some(this.isScored) && !(sparesInterface && group.isInterface),
      );
    }
    return [
      ...given,
      ...this.named.filter((name) => !given.flat().includes(name)).map((name) => [name]),
    ].flatMap((names) => {
      const group = this.blaming(['paramGroups'], () => groupFromNames(model, names, [], this.maskType));
      const whole = traced.find(
        ({ size, members }) =>
          size === group.size &&
          members.some((member) => this.isScored(member) && names.includes(member.name)),
      );
      const coupled =
        whole?.members.filter(({ role }) => role === this.maskType).map(({ name }) => name) ?? [];
      const isWhole =
        coupled.every((name) => names.includes(name)) &&
        group.members.every((member) => !this.isScored(member) || coupled.includes(member.name));
      return group.members.some(this.isScored) ? [whole && isWhole ? whole : group] : [];
    });
  }

  /** Zeroing a filter silences its channel only with the biases and norms that follow it. */
  private masked({ members }: ChannelGroup): Member[] {
    const isWhole =
      this.maskType === 'filter' &&
      members.every((member) => member.role !== 'filter' || this.isScored(member));
    return members.filter(
      (member) =>
        this.isScored(member) ||
        (isWhole && member.role === 'carried' && !/\.running_\w+$/.test(member.name)),
    );
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    this.named = this.parameterNames;
    const tensors = tensorsByName(context.model);
    const members = this.groups(context).flatMap((group) => this.masked(group));
    if (members.length === 0) {
      this.fail(
        ['params'],
        `no Linear or convolution among 'params' has ${this.maskType}s that can be pruned.`,
      );
    }
    this.reportLeftWhole(members, context);
    this.hold(uniqueParameters(members.map(({ name }) => [name, tensors.get(name) as Parameter])));
    this.fullSizes = {};
  }

  /** The layer that meets the model's inputs or outputs is spared on purpose, and is not worth a word. */
  private reportLeftWhole(masked: Member[], { model, calibrationData }: ModifierContext): void {
    if (this.paramGroups) return;
    const traced = traceChannelGroups(model, sampleFor(model, calibrationData)).flatMap(
      ({ members }) => members,
    );
    const isReached = (name: string): boolean =>
      masked.some((member) => member.name === name) ||
      traced.some((member) => member.name === name && member.role !== OTHER_ROLE[this.maskType]);
    const whole = this.named.filter((name) => !isReached(name));
    if (whole.length > 0) {
      warn(
        `${this.type} leaves ${listSome(whole)} whole: their ${this.maskType}s cannot be followed, as in a grouped convolution.`,
      );
    }
  }

  protected override prune([sparsity]: number[], context: ModifierContext): void {
    const weights = new Map(this.masks.parameters);
    const masks = new Map([...weights].map(([name, weight]) => [name, onesLike(weight, { dtype: 'bool' })]));
    for (const group of this.groups(context)) {
      const scored = group.members.filter(this.isScored);
      const norms = scored.map((member) =>
        byChannel(present(weights.get(member.name)), member, group.size).norm(2, { dim: 1 }),
      );
      const key = `${scored[0].name} ${group.members.find(({ role }) => role === 'filter')?.name}`;
      this.fullSizes[key] ??= group.size;
      const full = this.fullSizes[key];
      const count = Math.max(0, roundHalfEven(sparsity * full) - (full - group.size));
      const kept = call(
        'sparsetorch::magnitude_mask',
        norms.reduce((a, b) => a.add(b)),
        count,
      );
      for (const { name, dim, offset, repeat } of this.masked(group)) {
        masks
          .get(name)
          ?.narrow(dim, offset, group.size * repeat)
          .transpose(dim, -1)
          .mul_(kept.repeatInterleave(repeat));
      }
    }
    this.setMasks([...masks.values()], context);
  }

  /** Channels that were thinned away count as pruned. */
  protected override reachedSparsity(context: ModifierContext): number {
    const weights = new Map(this.masks.parameters);
    const groups = this.groups(context).map(({ size, members }) => ({
      size,
      member: members.filter(this.isScored)[0],
    }));
    const alive = groups.map(({ size, member }) =>
      byChannel(present(weights.get(member.name)), member, size)
        .ne(0)
        .any(1)
        .sum()
        .item(),
    );
    return 1 - sum(alive) / (sum(Object.values(this.fullSizes)) || sum(groups.map(({ size }) => size)));
  }

  override stateDict(): ModifierState {
    return { masks: super.stateDict(), fullSizes: { ...this.fullSizes } };
  }

  override loadStateDict(state: ModifierState): void {
    const { masks, fullSizes } = state as {
      masks: Record<string, Tensor>;
      fullSizes: Record<string, number>;
    };
    // Runs of release 0.1.0 have no masks for transposed convolutions.
    const unpruned = this.masks.parameters.map(
      ([name, weight]) => [name, onesLike(weight, { dtype: 'bool' })] as const,
    );
    super.loadStateDict({ ...Object.fromEntries(unpruned), ...masks });
    this.fullSizes = { ...fullSizes };
  }
}
