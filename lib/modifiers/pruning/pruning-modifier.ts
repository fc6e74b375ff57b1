import { z } from 'zod';
import { loadMaskCreator } from '../../algorithms/pruning/mask-creators.js';
import { MaskSet, sparsityOf } from '../../algorithms/pruning/masks.js';
import { interpolate, type Interpolation, INTERPOLATIONS } from '../../algorithms/pruning/scheduler.js';
import { warn } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { toList } from '../../common/objects.js';
import { wholePeriods } from '../../common/timetable.js';
import { uniqueParameters } from '../../match/parameters.js';
import { parseDecimal } from '../../recipe/expression.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { Tensor } from '../../tensor/tensor.js';
import { MaskingModifier, maskType } from './masking.js';

const percent = (share: number): string => `${Number((100 * share).toFixed(1))}%`;

/** Raises sparsity from `init_sparsity` to `final_sparsity`. A subclass may score the weights. */
export abstract class GradualPruningModifier extends MaskingModifier.with({
  params: setting.names.default([]),
  initSparsity: setting.fraction.default(0),
  finalSparsity: z.union([setting.fraction, z.record(z.string(), setting.names)]),
  interFunc: z.enum(Object.keys(INTERPOLATIONS) as Interpolation[]).default('cubic'),
  maskType,
  leaveEnabled: true,
  globalSparsity: false,
  phased: false,
}) {
  private finalSparsities: number[] = [];
  /** Their mean, by size. */
  private overallSparsity = 0;

  /** For each weight, a tensor of its shape; what has the least magnitude there is pruned. */
  protected scores(): Tensor[] {
    return this.masks.weights;
  }

  /** Each final sparsity, with the names that it is for and their place in the recipe. */
  private targets(): { sparsity: number; names: string | string[]; path: string[] }[] {
    if (typeof this.finalSparsity === 'number')
      return [{ sparsity: this.finalSparsity, names: this.params, path: ['params'] }];
    return Object.entries(this.finalSparsity).map(([key, names]) => ({
      sparsity: parseDecimal(key) ?? NaN,
      names,
      path: ['finalSparsity', key],
    }));
  }

  protected override check(): void {
    const isMap = typeof this.finalSparsity !== 'number';
    const hasParams = toList(this.params).length > 0;
    if (isMap && hasParams) this.fail(['params'], "with a map in 'final_sparsity', 'params' must be [].");
    if (!isMap && !hasParams)
      this.fail(['params'], "'params' must name what to prune, such as __ALL_PRUNABLE__.");
    if (isMap && this.globalSparsity)
      this.fail(['finalSparsity'], "global sparsity takes one number in 'final_sparsity'.");
    if (this.phased && this.updateFrequency <= 0)
      this.fail(['phased'], "'phased' needs an 'update_frequency', the length of a phase.");
    const creator = this.blaming(['maskType'], () => loadMaskCreator(this.maskType));
    for (const { sparsity, path } of this.targets()) {
      if (!(sparsity >= 0 && sparsity <= 1))
        this.fail(path, `the keys of 'final_sparsity' must be from 0 to 1, but one is ${path[1]}.`);
      this.blaming(['finalSparsity'], () => creator.checkFinalSparsity(sparsity));
      if (this.endEpoch < 0 && sparsity !== this.initSparsity) {
        this.fail(
          ['endEpoch'],
          "'end_epoch' must say when 'final_sparsity' is reached; equal to 'start_epoch', it prunes at once.",
        );
      }
    }
  }

  override initialize({ model }: ModifierContext): void {
    const creator = loadMaskCreator(this.maskType);
    const groups = this.targets().map(({ sparsity, names, path }) => ({
      sparsity,
      found: this.findParameters(model, names, path),
    }));
    const parameters = uniqueParameters(groups.flatMap(({ found }) => found));
    for (const [name, weight] of parameters)
      this.blaming(['maskType'], () => creator.checkShape(weight.shape), `for ${name}, `);
    this.masks = new MaskSet(parameters);
    this.finalSparsities = parameters.map(
      (named) => groups.find(({ found }) => found.includes(named))?.sparsity ?? 0,
    );
    const sizes = parameters.map(([, weight]) => weight.numel());
    this.overallSparsity = sum(sizes.map((size, index) => size * this.finalSparsities[index])) / sum(sizes);
  }

  /** With `phased`, every other period trains dense; the end is always sparse. */
  private isDensePhase({ epoch, progress }: ModifierContext): boolean {
    return (
      this.phased &&
      progress < 1 &&
      wholePeriods(epoch - Math.max(0, this.startEpoch), this.updateFrequency) % 2 === 1
    );
  }

  override update(context: ModifierContext): void {
    const sparsities = this.finalSparsities.map((final) =>
      this.isDensePhase(context)
        ? 0
        : interpolate(this.initSparsity, final, context.progress, this.interFunc),
    );
    this.prune(sparsities, context);
  }

  protected prune(sparsities: number[], context: ModifierContext): void {
    const { globalSparsity } = this;
    this.setMasks(
      loadMaskCreator(this.maskType).createSparsityMasks(this.scores(), sparsities, { globalSparsity }),
      context,
    );
  }

  override end(): void {
    if (!this.leaveEnabled) this.masks.clear();
  }

  protected reachedSparsity(_context: ModifierContext): number {
    return sparsityOf(this.masks.weights);
  }

  override finalize(context: ModifierContext): void {
    super.finalize(context);
    const wanted = this.overallSparsity;
    const stoppedEarly = context.progress < 1 && (this.endEpoch >= 0 || context.epoch < this.startEpoch);
    if (!stoppedEarly && this.leaveEnabled) return;
    const reached = this.reachedSparsity(context);
    if (percent(reached) === percent(wanted) || reached > wanted) return;
    const reason = stoppedEarly
      ? `training stopped at epoch ${Number(context.epoch.toFixed(2))}, before epoch ${Math.max(this.startEpoch, this.endEpoch)}. ` +
        `Train for longer, and check that stepsPerEpoch (${context.stepsPerEpoch}) counts optimizer steps`
      : "'leave_enabled' is false, so the weights grew back after its end";
    warn(`${this.type} reached ${percent(reached)} sparsity, not ${percent(wanted)}: ${reason}.`);
  }
}
