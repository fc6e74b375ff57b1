import { loadMaskCreator } from '../../algorithms/pruning/mask-creators.js';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import type { Assessment } from '../../algorithms/pruning/scorers.js';
import { warn } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { toList } from '../../common/objects.js';
import { currentGroup } from '../../distributed/process-group.js';
import { describeLeftDense, uniqueParameters } from '../../match/parameters.js';
import type { ModifierContext } from '../../schedule/context.js';
import { noGrad } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { MaskingModifier } from './masking.js';
import type { PruningPlan } from './plans.js';

const shortPercent = (share: number): string => `${Number((100 * share).toFixed(1))}%`;

/**
 * Prunes by three parts that a modifier chooses freely: its plan's schedule says how much is due, its
 * assessment scores the weights, and the assessment's surgery, if any, moves those that stay.
 */
export abstract class PruningModifier extends MaskingModifier {
  private finalSparsities: number[] = [];
  /** Their mean, by size. */
  private overallSparsity = 0;

  /** It runs before a subclass's fields exist, and so may use settings alone. */
  protected abstract plan(): PruningPlan;

  /** For each weight, a tensor of its shape; what has the least magnitude there is pruned. */
  protected scores(): Tensor[] {
    return this.masks.weights;
  }

  /** By default the scores alone, with nothing done to the weights that stay. */
  protected planSurgery(_context: ModifierContext): Assessment {
    return { saliencies: this.scores() };
  }

  protected override check(): void {
    const { problem, maskType, targets, isGradual } = this.plan();
    if (problem) this.fail(problem.path, problem.message);
    const creator = this.blaming(['maskType'], () => loadMaskCreator(maskType));
    if (!isGradual) return;
    for (const { sparsity } of targets) {
      this.blaming(['finalSparsity'], () => creator.checkFinalSparsity(sparsity));
    }
  }

  override initialize({ model }: ModifierContext): void {
    const { maskType, targets } = this.plan();
    const groups = targets.map(({ sparsity, names, path }) => ({
      sparsity,
      found: this.findParameters(model, names, path),
    }));
    const parameters = uniqueParameters(groups.flatMap(({ found }) => found));
    const creator = loadMaskCreator(maskType);
    for (const [name, weight] of parameters) {
      this.blaming(['maskType'], () => creator.checkShape(weight.shape), `for ${name}, `);
    }
    this.hold(parameters);
    const takesAll = targets.some(({ names }) => toList(names).includes('__ALL_PRUNABLE__'));
    const leftDense = takesAll && describeLeftDense(model, new Set(parameters.map(([, weight]) => weight)));
    if (leftDense) warn(leftDense);
    this.finalSparsities = parameters.map(
      (named) => groups.find(({ found }) => found.includes(named))?.sparsity ?? 0,
    );
    const sizes = parameters.map(([, weight]) => weight.numel());
    this.overallSparsity = sum(sizes.map((size, index) => size * this.finalSparsities[index])) / sum(sizes);
  }

  override update(context: ModifierContext): void {
    const { schedule } = this.plan();
    this.prune(
      this.finalSparsities.map((final) => schedule(final, context)),
      context,
    );
  }

  /** Masks that keep the largest of these scores, in the plan's pattern. */
  protected largest(scores: Tensor[], sparsity: number | number[]): Tensor[] {
    const { maskType, globalSparsity } = this.plan();
    return loadMaskCreator(maskType).createSparsityMasks(scores, sparsity, { globalSparsity });
  }

  protected prune(sparsities: number[], context: ModifierContext): void {
    // Nothing to prune needs no scores, which may take a thousand gradients.
    const { saliencies, compensate }: Assessment =
      sum(sparsities) > 0 ? this.planSurgery(context) : { saliencies: this.masks.weights };
    const masks = this.largest(saliencies, sparsities);
    if (compensate) {
      noGrad(() => compensate(masks));
      if (context.optimizer) currentGroup().broadcast(this.masks.weights);
    }
    this.setMasks(masks, context);
  }

  override end(): void {
    if (!this.plan().leaveEnabled) this.masks.clear();
  }

  protected reachedSparsity(_context: ModifierContext): number {
    return sparsityOf(this.masks.weights);
  }

  override finalize(context: ModifierContext): void {
    super.finalize(context);
    if (this.plan().isGradual) this.warnOfShortfall(context);
  }

  private warnOfShortfall(context: ModifierContext): void {
    const wanted = this.overallSparsity;
    const stoppedEarly = context.progress < 1 && (this.endEpoch >= 0 || context.epoch < this.startEpoch);
    if (!stoppedEarly && this.plan().leaveEnabled) return;
    const reached = this.reachedSparsity(context);
    if (shortPercent(reached) === shortPercent(wanted) || reached > wanted) return;
    const reason = stoppedEarly
      ? `training stopped at epoch ${Number(context.epoch.toFixed(2))}, before epoch ${Math.max(this.startEpoch, this.endEpoch)}. ` +
        `Train for longer, and check that stepsPerEpoch (${context.stepsPerEpoch}) counts optimizer steps`
      : "'leave_enabled' is false, so the weights grew back after its end";
    warn(`${this.type} reached ${shortPercent(reached)} sparsity, not ${shortPercent(wanted)}: ${reason}.`);
  }
}
