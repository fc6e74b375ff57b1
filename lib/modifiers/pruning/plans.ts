// The recipe keys that pruning modifiers share, and the plans that those keys describe.
import { z } from 'zod';
import type { MaskType } from '../../algorithms/pruning/mask-creators.js';
import { INTERPOLATIONS } from '../../algorithms/pruning/scheduler.js';
import {
  gradualSchedule,
  levelSchedule,
  phasedSchedule,
  type Phases,
  type Schedule,
} from '../../algorithms/pruning/schedules.js';
import { keysOf, toList } from '../../common/objects.js';
import { parseDecimal } from '../../recipe/expression.js';
import type { SettingProblem } from '../../recipe/settings.js';
import * as setting from '../../recipe/settings.js';
import type { SettingsOf } from '../../schedule/modifier.js';

/** A final sparsity, with the names that it is for and their place in the recipe. */
export interface Target {
  sparsity: number;
  names: string | string[];
  path: string[];
}

/** What to prune, how far, in which pattern, and when. */
export interface PruningPlan {
  targets: Target[];
  schedule: Schedule;
  maskType: MaskType;
  globalSparsity: boolean;
  /** False lets the weights grow back after the end. */
  leaveEnabled: boolean;
  /** True if stopping early leaves less than the final sparsity, which is then worth a warning. */
  isGradual: boolean;
  /** What makes the settings contradict each other, if anything does. */
  problem: SettingProblem | undefined;
}

const maskType = z.union([z.string(), z.array(setting.numeric())]).default('unstructured');

/** For raising sparsity from `init_sparsity` to `final_sparsity`. */
export const GRADUAL_KEYS = {
  /** The parameters, by name or pattern. */
  params: setting.names.default([]),
  /** The share of zeros at the start. */
  initSparsity: setting.fraction.default(0),
  /** The share of zeros at the end; or a map from shares to names, with no `params`. */
  finalSparsity: z.union([setting.fraction, z.record(z.string(), setting.names)]),
  /** The curve from the first value to the last. */
  interFunc: z.enum(keysOf(INTERPOLATIONS)).default('cubic'),
  /** What is pruned as one unit: `unstructured`, `filter`, `channel`, `block4`, `[out, in]`, `N:M` or `tensorrt`. */
  maskType,
  /** Keeps the zeros in place after `end_epoch`. */
  leaveEnabled: true,
  /** Sets one threshold for all the parameters, and not one for each. */
  globalSparsity: false,
  /** Trains dense in every other `update_frequency`. */
  phased: false,
};

/** For training at one sparsity from start to end, with masks that keep changing. */
export const LEVEL_KEYS = {
  /** The parameters, by name or pattern. */
  params: setting.names,
  /** What is pruned as one unit: `unstructured`, `filter`, `channel`, `block4`, `[out, in]`, `N:M` or `tensorrt`. */
  maskType,
  /** Sets one threshold for all the parameters, and not one for each. */
  globalSparsity: true,
  /** Keeps the zeros in place after `end_epoch`. */
  leaveEnabled: true,
};

type GradualSettings = SettingsOf<typeof GRADUAL_KEYS> & Phases;
type LevelSettings = SettingsOf<typeof LEVEL_KEYS> & Phases;

function gradualTargets({ finalSparsity, params }: GradualSettings): Target[] {
  if (typeof finalSparsity === 'number') {
    return [{ sparsity: finalSparsity, names: params, path: ['params'] }];
  }
  return Object.entries(finalSparsity).map(([key, names]) => ({
    sparsity: parseDecimal(key) ?? NaN,
    names,
    path: ['finalSparsity', key],
  }));
}

function gradualProblem(settings: GradualSettings, targets: Target[]): SettingProblem | undefined {
  const isMap = typeof settings.finalSparsity !== 'number';
  const hasParams = toList(settings.params).length > 0;
  if (isMap && hasParams) {
    return { path: ['params'], message: "with a map in 'final_sparsity', 'params' must be []." };
  }
  if (!isMap && !hasParams) {
    return { path: ['params'], message: "'params' must name what to prune, such as __ALL_PRUNABLE__." };
  }
  if (isMap && settings.globalSparsity) {
    return { path: ['finalSparsity'], message: "global sparsity takes one number in 'final_sparsity'." };
  }
  if (settings.phased && settings.updateFrequency <= 0) {
    return { path: ['phased'], message: "'phased' needs an 'update_frequency', the length of a phase." };
  }
  const stray = targets.find(({ sparsity }) => !(sparsity >= 0 && sparsity <= 1));
  if (stray) {
    return {
      path: stray.path,
      message: `the keys of 'final_sparsity' must be from 0 to 1, but one is ${stray.path[1]}.`,
    };
  }
  if (settings.endEpoch < 0 && targets.some(({ sparsity }) => sparsity !== settings.initSparsity)) {
    const message =
      "'end_epoch' must say when 'final_sparsity' is reached; equal to 'start_epoch', it prunes at once.";
    return { path: ['endEpoch'], message };
  }
  return undefined;
}

/** The plan for `GRADUAL_KEYS`. */
export function gradualPlan(settings: GradualSettings): PruningPlan {
  const targets = gradualTargets(settings);
  const rising = gradualSchedule(settings.initSparsity, settings.interFunc);
  return {
    targets,
    schedule: settings.phased ? phasedSchedule(rising, settings) : rising,
    maskType: settings.maskType,
    globalSparsity: settings.globalSparsity,
    leaveEnabled: settings.leaveEnabled,
    isGradual: true,
    problem: gradualProblem(settings, targets),
  };
}

/** The plan for `LEVEL_KEYS`. */
export function levelPlan(
  settings: LevelSettings,
  sparsity: number,
  schedule: Schedule = levelSchedule,
): PruningPlan {
  const endless = { path: ['endEpoch'], message: "'end_epoch' must say when the masks stop changing." };
  return {
    targets: [{ sparsity, names: settings.params, path: ['params'] }],
    schedule,
    maskType: settings.maskType,
    globalSparsity: settings.globalSparsity,
    leaveEnabled: settings.leaveEnabled,
    isGradual: false,
    problem: settings.endEpoch < 0 ? endless : undefined,
  };
}
