import { z } from 'zod';
import { type Json, keysOf, mapKeys } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { wholePeriods } from '../../common/timetable.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { OptimizerOptionModifier } from './optimizer-option.js';

interface Time {
  epoch: number;
  /** Since the modifier's start. */
  epochs: number;
  steps: number;
}

type Curve = (initLr: number, time: Time) => number;

function curve<Shape extends z.ZodRawShape>(
  shape: Shape,
  make: (kwargs: z.output<z.ZodObject<Shape>>) => Curve,
): z.ZodType<Curve> {
  return setting.keysOnly(shape).transform(make);
}

const gamma = setting.nonNegative;

const CURVES = {
  StepLR: curve(
    { step_size: setting.positive, gamma },
    (k) =>
      (lr, { epochs }) =>
        lr * k.gamma ** wholePeriods(epochs, k.step_size),
  ),
  MultiStepLR: curve(
    { milestones: z.array(setting.nonNegative), gamma },
    (k) =>
      (lr, { epoch }) =>
        lr * k.gamma ** k.milestones.filter((milestone) => milestone <= epoch + 1e-9).length,
  ),
  ExponentialLR: curve(
    { gamma },
    (k) =>
      (lr, { epochs }) =>
        lr * k.gamma ** wholePeriods(epochs, 1),
  ),
  CosineAnnealingWarmRestarts: curve(
    { lr_min: setting.nonNegative, cycle_epochs: setting.positive },
    (k) =>
      (lr, { epochs }) => {
        const x = epochs / k.cycle_epochs - wholePeriods(epochs, k.cycle_epochs);
        return k.lr_min + ((lr - k.lr_min) * (1 + Math.cos(Math.PI * x))) / 2;
      },
  ),
  ExponentialDecay: curve(
    {
      initial_learning_rate: setting.nonNegative.optional(),
      decay_steps: setting.positive,
      decay_rate: gamma,
      staircase: setting.flag.default(false),
    },
    (k) =>
      (lr, { steps }) =>
        (k.initial_learning_rate ?? lr) *
        k.decay_rate ** (k.staircase ? wholePeriods(steps, k.decay_steps) : steps / k.decay_steps),
  ),
};

/** Follows one of PyTorch's or Keras's learning-rate schedules, counted from its start. */
export class LearningRateModifier extends OptimizerOptionModifier.with({
  /** The schedule. */
  lrClass: z.enum(keysOf(CURVES)),
  /** The schedule's own settings, such as `gamma`. */
  lrKwargs: z.record(z.string(), z.json()),
  /** The learning rate at the start. Required unless `lr_kwargs` has `initial_learning_rate`. */
  initLr: setting.nonNegative.optional(),
  /** Epochs between updates; -1 is every step. */
  updateFrequency: setting.epoch.default(-1),
}) {
  protected readonly option = 'lr';
  // Declared only, because check() sets it before fields are created.
  declare private curve: Curve;

  protected override check(): void {
    const kwargs = mapKeys(this.lrKwargs, snakeCase);
    if (this.initLr === undefined && kwargs.initial_learning_rate === undefined) {
      this.fail([], "'init_lr' is missing.");
    }
    this.curve = setting.validate(CURVES[this.lrClass], kwargs, ({ path, message }) =>
      this.fail(['lrKwargs', ...path], `in 'lr_kwargs' of ${this.lrClass}, ${message}`),
    );
  }

  override delayedBy(epochs: number): Record<string, Json> {
    const { milestones } = this.lrKwargs;
    if (!Array.isArray(milestones)) return super.delayedBy(epochs);
    return {
      ...super.delayedBy(epochs),
      lr_kwargs: { ...this.lrKwargs, milestones: milestones.map((at) => Number(at) + epochs) },
    };
  }

  protected valueAt({ step, stepsPerEpoch, progress }: ModifierContext): number {
    // The end keeps the last step's rate, where the curve might restart or drop once more.
    const epoch = (progress === 1 ? step - 1 : step) / stepsPerEpoch;
    const epochs = Math.max(0, epoch - Math.max(0, this.startEpoch));
    return this.curve(this.initLr ?? 0, { epoch, epochs, steps: epochs * stepsPerEpoch });
  }
}
