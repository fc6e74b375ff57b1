import { z } from 'zod';
import { isPlainObject } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { softTargetLoss } from '../distillation/loss.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import { inEvalMode, Module, type StateDict } from '../nn/module.js';
import { withQuantizers } from '../quantization/fake-quantize.js';
import * as setting from '../recipe/settings.js';
import { noGrad } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import type { LossInputs, ModifierContext } from './context.js';
import { Modifier, type ModifierState } from './modifier.js';

/** Trains towards a teacher: `(1 - hardness) * loss + hardness * T^2 * KL(teacher || student)`. */
export class DistillationModifier extends Modifier.with({
  hardness: setting.fraction.default(0.5),
  temperature: setting.positive.default(2),
  distillOutputKeys: z.array(setting.name).optional(),
  teacherInputKeys: z.array(setting.name).optional(),
  updateFrequency: setting.epoch.default(-1),
}) {
  private teacher: Module | undefined;
  private isCopy = false;
  /** A copy made on resuming has quantizers that the starting model may not have had. */
  private teachesInFloat = false;

  override initialize({ model, optimizer, distillationTeacher: given }: ModifierContext): void {
    if (!optimizer || given === 'disable') return;
    if (given !== 'self' && !(given instanceof Module)) {
      this.fail(
        [],
        "it needs a teacher: a model, 'self' for a copy of the starting model, or 'disable'. Pass --distill_teacher, or distillationTeacher in code.",
      );
    }
    this.isCopy = given === 'self';
    this.teacher = given === 'self' ? model.clone() : given;
  }

  private pick(outputs: unknown, key: string, whose: string): Tensor {
    const found: unknown =
      outputs instanceof Tensor ? outputs : (outputs as Record<string, unknown> | null)?.[key];
    if (found instanceof Tensor) return found;
    return this.fail(
      ['distillOutputKeys'],
      `the ${whose} has no output '${key}'.${suggest(key, Object.keys(outputs ?? {}))}`,
    );
  }

  private teach(teacher: Module, given: Inputs): unknown {
    const isWanted = ([key]: [string, unknown]): boolean => this.teacherInputKeys?.includes(key) ?? true;
    const inputs = isPlainObject(given)
      ? (Object.fromEntries(Object.entries(given).filter(isWanted)) as Inputs)
      : given;
    return noGrad(() =>
      withQuantizers(this.teachesInFloat ? 'bypassed' : 'normal', () =>
        inEvalMode(teacher, () => runModel(teacher, inputs)),
      ),
    );
  }

  override lossUpdate(
    loss: Tensor,
    context: ModifierContext,
    { studentInputs, studentOutputs, teacherInputs = studentInputs }: LossInputs,
  ): Tensor {
    if (!this.teacher) return loss;
    if (!teacherInputs || !studentOutputs)
      this.fail([], 'pass lossUpdate() the batch as { studentInputs, studentOutputs }.');
    const teacherOutputs = this.teach(this.teacher, teacherInputs);
    const keys =
      studentOutputs instanceof Tensor
        ? ['logits']
        : (this.distillOutputKeys ?? Object.keys(studentOutputs).filter((key) => key !== 'loss'));
    const divergences = keys.map((key) =>
      this.blaming([], () =>
        softTargetLoss(
          this.pick(studentOutputs, key, 'student'),
          this.pick(teacherOutputs, key, 'teacher'),
          this.temperature,
        ),
      ),
    );
    const divergence = divergences.reduce((a, b) => a.add(b)).div(keys.length);
    context.log('distillation_loss', () => divergence.item());
    return loss.mul(1 - this.hardness).add(divergence, { alpha: this.hardness });
  }

  /** @internal */
  override get resumesBeforeStart(): boolean {
    return true;
  }

  override stateDict(): ModifierState {
    return this.isCopy && this.teacher ? this.teacher.stateDict() : null;
  }

  override loadStateDict(state: ModifierState): void {
    if (!this.isCopy || !state) return;
    const missing = this.teacher?.loadStateDict(state as StateDict, { strict: false }).missingKeys ?? [];
    this.teachesInFloat = missing.length > 0;
  }

  override finalize(): void {
    this.teacher = undefined;
  }
}
