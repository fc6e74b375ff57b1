import { z } from 'zod';
import type { ParamGroup } from '../../optim/optimizer.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';

type Option = 'lr' | 'weightDecay';

const LOG_NAMES: Record<Option, string> = { lr: 'learning_rate', weightDecay: 'weight_decay' };

/** For each group, the modifiers that have started on it, in that order, with the step they ended at. */
const claims = new WeakMap<ParamGroup, Map<OptimizerOptionModifier, number>>();

/** Sets an option of the optimizer's groups. Where two overlap, the one that started last wins. */
export abstract class OptimizerOptionModifier extends Modifier.with({
  /** The optimizer's groups, numbered from 0. @default all */
  paramGroups: z.array(setting.numeric(z.number().int().min(0))).optional(),
  /** Logs the value at every step, and not only when it changes. */
  constantLogging: false,
}) {
  protected abstract readonly option: Option;

  protected abstract valueAt(context: ModifierContext): number;

  private groups({ optimizer }: ModifierContext): ParamGroup[] {
    const all = optimizer?.paramGroups ?? [];
    return optimizer && this.paramGroups?.length ? this.paramGroups.map((index) => all[index]) : all;
  }

  override initialize({ optimizer }: ModifierContext): void {
    const count = optimizer?.paramGroups.length ?? Infinity;
    const beyond = this.paramGroups?.find((index) => index >= count);
    if (beyond !== undefined) {
      this.fail(
        ['paramGroups'],
        `there is no parameter group ${beyond}; the optimizer has ${count}, numbered from 0.`,
      );
    }
  }

  private claim(context: ModifierContext, endStep: number): void {
    for (const group of this.groups(context)) {
      claims.set(group, (claims.get(group) ?? new Map<OptimizerOptionModifier, number>()).set(this, endStep));
    }
  }

  private isOverruled(group: ParamGroup, step: number): boolean {
    const started = [...(claims.get(group) ?? [])];
    const later = started.slice(started.findIndex(([modifier]) => modifier === this) + 1);
    return later.some(([modifier, endStep]) => modifier.option === this.option && step < endStep);
  }

  override start(context: ModifierContext): void {
    this.claim(context, Infinity);
  }

  override update(context: ModifierContext): void {
    const value = this.valueAt(context);
    for (const group of this.groups(context)) {
      if (this.isOverruled(group, context.step)) continue;
      group[this.option] = value;
      context.log(LOG_NAMES[this.option], value);
    }
  }

  override end(context: ModifierContext): void {
    this.claim(context, context.step);
  }

  override afterStep(context: ModifierContext): void {
    if (this.constantLogging) context.log(LOG_NAMES[this.option], this.groups(context)[0][this.option]);
  }

  override loadStateDict(_state: unknown, context: ModifierContext): void {
    this.claim(context, context.progress === 1 ? context.step : Infinity);
    this.update(context);
  }

  override finalize(context: ModifierContext): void {
    for (const group of this.groups(context)) claims.get(group)?.delete(this);
  }
}
