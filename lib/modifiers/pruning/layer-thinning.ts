import { z } from 'zod';
import type { ChannelGroup } from '../../algorithms/thinning/channel-groups.js';
import {
  groupFromNames,
  sampleFor,
  tensorsByName,
  traceChannelGroups,
} from '../../algorithms/thinning/coupling.js';
import { selected } from '../../algorithms/thinning/surgery.js';
import { applyCuts, planCuts } from '../../algorithms/thinning/thin.js';
import { type Json, present } from '../../common/objects.js';
import { stepAtOrAfter } from '../../common/timetable.js';
import type { Inputs } from '../../nn/inputs.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { ParameterModifier } from '../parameter-modifier.js';

/** Removes the channels that pruning has zeroed: at each of `update_epochs`, or else at any `start_epoch` and when the recipe ends. */
export class LayerThinningModifier extends ParameterModifier.with({
  /** For each group of pruned parameters, those that must lose the same channels. @default found by recording the model */
  paramGroupDependencyMap: z.record(z.string(), z.array(setting.name)).optional(),
  /** Whether outputs (`filter`) or inputs (`channel`) were pruned. */
  structureType: z.enum(['filter', 'channel']).default('filter'),
  /** When to remove them. */
  updateEpochs: z.array(setting.nonNegative).default([]),
  /** With a dependency map, makes a group whose layers have other zeros an error. */
  strict: true,
}) {
  private timesThinned = 0;
  private hasConcluded = false;
  private names: string[] = [];

  override get calibrationBatches(): number {
    return 1;
  }

  /** @internal */
  override get turn(): number {
    return 2;
  }

  override touches(): string[] {
    return this.names;
  }

  override endedAt(): Record<string, Json> {
    return {};
  }

  override delayedBy(epochs: number): Record<string, Json> {
    return {
      ...(this.startEpoch < 0 ? {} : super.delayedBy(epochs)),
      update_epochs: this.updateEpochs.map((epoch) => epoch + epochs),
    };
  }

  private survey({ model, calibrationData }: ModifierContext): { groups: ChannelGroup[]; sample?: Inputs } {
    const map = Object.entries(this.paramGroupDependencyMap ?? {});
    if (map.length === 0) {
      const sample = sampleFor(model, calibrationData);
      return { groups: traceChannelGroups(model, sample), sample };
    }
    const groups = map.map(([key, dependents]) => {
      const find = (names: string[]): string[] =>
        this.findParameters(model, names, ['paramGroupDependencyMap', key]).map(([name]) => name);
      // Maps made from an ONNX file also list running statistics, which are no parameters.
      return groupFromNames(
        model,
        find(key.split(',').map((name) => name.trim())),
        find(dependents.filter((name) => !/\.running_\w+$/.test(name))),
        this.structureType,
      );
    });
    return { groups, sample: calibrationData?.[Symbol.iterator]().next().value as Inputs | undefined };
  }

  override initialize(context: ModifierContext): void {
    const free = this.blaming([], () => this.survey(context)).groups.filter(
      ({ obstacle, isInterface }) => !obstacle && !isInterface,
    );
    this.names = [
      ...new Set(
        free.flatMap(({ members }) =>
          members.filter(({ role }) => role !== 'carried').map(({ name }) => name),
        ),
      ),
    ];
    this.timesThinned = 0;
    this.hasConcluded = false;
  }

  private thin(context: ModifierContext): void {
    const { model } = context;
    this.blaming([], () => {
      const { groups, sample } = this.survey(context);
      const cuts = planCuts(
        model,
        groups,
        this.structureType,
        this.strict && this.paramGroupDependencyMap !== undefined,
      );
      applyCuts(model, cuts, sample);
      const tensors = tensorsByName(model);
      for (const { name, dim, kept } of cuts) {
        context.narrow(present(tensors.get(name)), (values) => selected(values, dim, kept));
      }
    });
  }

  override update(context: ModifierContext): void {
    const epochs =
      this.updateEpochs.length > 0 || this.startEpoch < 0 ? this.updateEpochs : [this.startEpoch];
    const due = epochs.filter((epoch) => context.step >= stepAtOrAfter(epoch * context.stepsPerEpoch)).length;
    if (due > this.timesThinned) this.thin(context);
    this.timesThinned = due;
  }

  /** @internal */
  override conclude(context: ModifierContext): void {
    if (!this.hasConcluded && (this.timesThinned === 0 || this.updateEpochs.length === 0)) this.thin(context);
    this.hasConcluded = true;
  }

  override stateDict(): ModifierState {
    return this.timesThinned;
  }

  override loadStateDict(state: ModifierState): void {
    this.timesThinned = Number(state);
  }
}
