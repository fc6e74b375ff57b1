import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { sampleFor, tensorsByName } from '../../algorithms/thinning/coupling.js';
import { CurvatureSurvey } from '../../algorithms/thinning/curvature.js';
import { refitWithout, removalOrder, removeUnits } from '../../algorithms/thinning/saliency.js';
import { selected } from '../../algorithms/thinning/surgery.js';
import { readersOf, unitGroupsOf } from '../../algorithms/thinning/units.js';
import { listSome } from '../../common/errors.js';
import { type Json, present } from '../../common/objects.js';
import { currentGroup } from '../../distributed/process-group.js';
import { isMatch } from '../../match/modules.js';
import type { UnitGroup } from '../../nn/abilities.js';
import { deviceOf, mapInputs } from '../../nn/inputs.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';
import { withSeed } from '../../tensor/random.js';
import { discarding, untracked } from '../../tensor/scope.js';

/**
 * Removes the attention heads, feed-forward columns or channels that matter least, by second-order saliency, and
 * refits the layer that read them by least squares. `sizes` gives, for each such layer's name or pattern, how many stay.
 */
export class SaliencyPruningModifier extends Modifier.with({
  /** For each layer's name or pattern, how many of the heads, columns or channels that it reads stay. */
  sizes: z.record(z.string(), setting.count),
  /** Batches of calibration data to measure with. */
  numBatches: setting.count.default(16),
}) {
  private readers: string[] = [];

  override get calibrationBatches(): number {
    return this.numBatches;
  }

  override touches(): string[] {
    return this.readers;
  }

  override endedAt(): Record<string, Json> {
    return {};
  }

  /** Each named group, with the size that it is to have. */
  private targets({ model, calibrationData }: ModifierContext, mustMatch: boolean): [UnitGroup, number][] {
    const groups = this.blaming([], () => unitGroupsOf(model, sampleFor(model, calibrationData)));
    const entries = Object.entries(this.sizes).flatMap(([pattern, size]) => {
      const isNamed = (reader: string): boolean => isMatch(reader, model.getSubmodule(reader), pattern);
      const named = groups.filter((group) => readersOf(group).some(isNamed));
      // A pattern that reaches channels of a single reader leaves shared ones alone.
      const unshared = named.filter((group) => readersOf(group).length === 1);
      const found = unshared.length > 0 ? unshared : named;
      if (found.length === 0 && mustMatch) {
        const known =
          listSome(
            groups.map(({ reader }) => reader),
            4,
          ) || 'none';
        this.fail(
          ['sizes', pattern],
          `'${pattern}' matches no layer that reads heads, columns or channels. These do: ${known}.`,
        );
      }
      return found.map((group): [UnitGroup, number] => [group, size]);
    });
    return [...new Map(entries)];
  }

  override initialize(context: ModifierContext): void {
    if (!context.calibrationData) this.fail([], 'it measures what each unit does. Pass calibrationData.');
    // A run that resumes may have lost whole blocks since.
    this.readers = this.targets(context, context.step === 0).flatMap(([group]) => readersOf(group));
  }

  override start(context: ModifierContext): void {
    const { model, calibrationData } = context;
    const targets = this.targets(context, false).filter(([{ count }, size]) => size < count);
    if (targets.length === 0) return;
    const survey = new CurvatureSurvey(
      model,
      targets.flatMap(([group]) => readersOf(group)),
    );
    let batches = 0;
    withSeed(0, () => {
      for (const batch of present(calibrationData)) {
        if (batches++ === this.numBatches) break;
        discarding(() => survey.add(mapInputs(batch, (input) => input.to(deviceOf(model)))));
      }
    });
    const removals = targets.map(([group, size]) =>
      untracked(() => {
        const order = removalOrder(model, group, survey, group.count - size, Math.ceil(group.count / 48));
        // Each rank has seen other batches.
        const [units] = currentGroup().gather(order.units);
        refitWithout(model, group, survey, units);
        return units;
      }),
    );
    survey.dispose();
    for (const [index, [group]] of targets.entries()) {
      for (const { name, dim, kept } of removeUnits(model, group, removals[index])) {
        context.narrow(present(tensorsByName(model).get(name)), (values) => selected(values, dim, kept));
      }
    }
    discarding(() => currentGroup().broadcast(model.parameters()));
  }
}
