import { InputError } from '../../common/errors.js';
import { checkBetween } from '../../common/numbers.js';
import { withDefaults } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { Timetable } from '../../common/timetable.js';

/** Curves from 0 to 1, by their names in recipes. */
export const INTERPOLATIONS = {
  linear: (x: number): number => x,
  cubic: (x: number): number => 1 - (1 - x) ** 3,
  inverse_cubic: (x: number): number => 1 - (1 - x) ** (1 / 3),
};

/** The name of a curve. */
export type Interpolation = keyof typeof INTERPOLATIONS;

/** `from + (to - from) * curve(progress)`, and exactly `to` at the end. */
export function interpolate(from: number, to: number, progress: number, curve: Interpolation): number {
  return progress >= 1 ? to : from + (to - from) * INTERPOLATIONS[curve](progress);
}

/** A scheduler's settings, in optimizer steps. */
export interface PruningSchedulerConfig {
  initSparsity: number;
  finalSparsity: number;
  startStep: number;
  endStep: number;
  updateFrequencySteps: number;
  interFunc: Interpolation;
}

/** Gradual sparsity by step (Zhu and Gupta, 2017), for loops that make their own masks. */
export class PruningScheduler {
  private readonly config: PruningSchedulerConfig;
  private readonly timetable: Timetable;

  constructor(
    config: Partial<PruningSchedulerConfig> & Pick<PruningSchedulerConfig, 'finalSparsity' | 'endStep'>,
  ) {
    const defaults = {
      initSparsity: 0,
      finalSparsity: NaN,
      startStep: 0,
      endStep: NaN,
      updateFrequencySteps: 1,
    };
    this.config = withDefaults<PruningSchedulerConfig>('PruningScheduler', config, {
      ...defaults,
      interFunc: 'cubic',
    });
    const { initSparsity, finalSparsity, startStep, endStep, updateFrequencySteps, interFunc } = this.config;
    checkBetween('initSparsity', initSparsity, 0, 1);
    checkBetween('finalSparsity', finalSparsity, 0, 1);
    checkBetween('endStep', endStep, checkBetween('startStep', startStep, 0));
    if (!Object.hasOwn(INTERPOLATIONS, interFunc)) {
      throw new InputError(
        `There is no interFunc '${interFunc}'.${suggest(interFunc, Object.keys(INTERPOLATIONS))}`,
      );
    }
    this.timetable = new Timetable(
      startStep,
      endStep,
      checkBetween('updateFrequencySteps', updateFrequencySteps, -1),
    );
  }

  static fromConfig(config: PruningSchedulerConfig): PruningScheduler {
    return new PruningScheduler(config);
  }

  getConfig(): PruningSchedulerConfig {
    return { ...this.config };
  }

  /** True at the start, every `updateFrequencySteps` after it, and at the end. */
  shouldPrune(step: number): boolean {
    return this.timetable.latestUpdate(step) === step;
  }

  /** 0 before the start, and `finalSparsity` from the end on. */
  targetSparsity(step: number): number {
    const { initSparsity, finalSparsity, interFunc } = this.config;
    return step < this.timetable.startStep
      ? 0
      : interpolate(initSparsity, finalSparsity, this.timetable.progress(step), interFunc);
  }
}
