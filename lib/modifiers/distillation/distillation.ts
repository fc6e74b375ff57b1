import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { softTargetLoss } from '../../algorithms/distillation/loss.js';
import { memberOf } from '../../common/errors.js';
import { isPlainObject } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Inputs } from '../../nn/inputs.js';
import type { StateDict } from '../../nn/module.js';
import type { LossInputs, ModifierContext } from '../../schedule/context.js';
import { Modifier, type ModifierState } from '../../schedule/modifier.js';
import { tensor } from '../../tensor/create.js';
import { Tensor } from '../../tensor/tensor.js';
import { Teacher } from './teacher.js';

/**
 * Trains towards a teacher: `(1 - hardness) * loss + hardness * T^2 * KL(teacher || student)`. An embedder
 * matches the teacher's vectors instead, and a reranker its scores.
 */
export class DistillationModifier extends Modifier.with({
  /** The teacher's share of the loss. */
  hardness: setting.fraction.default(0.5),
  /** `T`, which softens both models' probabilities. */
  temperature: setting.positive.default(2),
  /** The outputs to compare. @default all but the loss */
  distillOutputKeys: z.array(setting.name).optional(),
  /** The inputs that the teacher gets. @default all */
  teacherInputKeys: z.array(setting.name).optional(),
  /** Has no effect. */
  updateFrequency: setting.epoch.default(-1),
}) {
  private teacher: Teacher | undefined;

  /** For each of the student's classes, the teacher's output of that name. */
  private classOrder: number[] | undefined;

  override initialize(context: ModifierContext): void {
    this.teacher = this.blaming([], () => Teacher.of(context));
    this.classOrder = this.blaming([], () => this.teacher?.classOrderFor(context.model));
  }

  /** The outputs to compare. A teacher's one tensor is never matched with an output that only training adds. */
  private keysOf(studentOutputs: object, teacherOutputs: unknown): string[] {
    if (studentOutputs instanceof Tensor) {
      return [Array.isArray(teacherOutputs) ? (this.distillOutputKeys?.[0] ?? '0') : 'logits'];
    }
    const keys = this.distillOutputKeys ?? Object.keys(studentOutputs).filter((key) => key !== 'loss');
    if (keys.length <= 1 || !(teacherOutputs instanceof Tensor)) return keys;
    if (!this.distillOutputKeys && keys.includes('logits')) return ['logits'];
    return this.fail(
      ['distillOutputKeys'],
      `the student has the outputs ${keys.join(', ')}, but the teacher only one. Name its match, as in distill_output_keys: ['${keys[0]}'].`,
    );
  }

  private inStudentOrder(logits: Tensor): Tensor {
    const order = this.classOrder;
    if (order?.length !== logits.size(-1)) return logits;
    return logits.indexSelect(-1, tensor(order, { dtype: 'int64', device: logits.device }));
  }

  private pick(outputs: unknown, key: string, whose: string): Tensor {
    const found: unknown = outputs instanceof Tensor ? outputs : memberOf(outputs, key);
    if (found instanceof Tensor) return found;
    return this.fail(
      ['distillOutputKeys'],
      `the ${whose} has no output '${key}'.${suggest(key, Object.keys(outputs ?? {}))}`,
    );
  }

  private teach(teacher: Teacher, given: Inputs): unknown {
    const isWanted = ([key]: [string, unknown]): boolean => this.teacherInputKeys?.includes(key) ?? true;
    const inputs = isPlainObject(given)
      ? (Object.fromEntries(Object.entries(given).filter(isWanted)) as Inputs)
      : given;
    return teacher.teach(inputs);
  }

  private divergenceOf(studentOutputs: object, teacherOutputs: unknown): Tensor {
    const keys = this.keysOf(studentOutputs, teacherOutputs);
    const divergences = keys.map((key) =>
      this.blaming([], () =>
        softTargetLoss(
          this.pick(studentOutputs, key, 'student'),
          this.inStudentOrder(this.pick(teacherOutputs, key, 'teacher')),
          this.temperature,
        ),
      ),
    );
    return divergences.reduce((a, b) => a.add(b)).div(keys.length);
  }

  override lossUpdate(
    loss: Tensor,
    context: ModifierContext,
    { studentInputs, studentOutputs, teacherInputs = studentInputs }: LossInputs,
  ): Tensor {
    if (!this.teacher) return loss;
    if (!teacherInputs || !studentOutputs) {
      this.fail([], 'pass lossUpdate() the batch as { studentInputs, studentOutputs }.');
    }
    const teacherOutputs = this.teach(this.teacher, teacherInputs);
    const imitationLoss = this.distillOutputKeys ? undefined : abilitiesOf(context.model).imitationLoss;
    const divergence = imitationLoss
      ? this.blaming([], () => imitationLoss(studentOutputs as StateDict, teacherOutputs as StateDict))
      : this.divergenceOf(studentOutputs, teacherOutputs);
    context.log('distillation_loss', () => divergence.item());
    return loss.mul(1 - this.hardness).add(divergence, { alpha: this.hardness });
  }

  /** @internal */
  override get resumesBeforeStart(): boolean {
    return true;
  }

  override stateDict(): ModifierState {
    return this.teacher?.stateDict() ?? null;
  }

  override loadStateDict(state: ModifierState): void {
    this.teacher?.loadStateDict(state as StateDict | null);
  }

  override finalize(): void {
    this.teacher = undefined;
  }
}
