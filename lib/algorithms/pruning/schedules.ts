// Which sparsity is due when.
import { wholePeriods } from '../../common/timetable.js';
import { interpolate, type Interpolation } from './scheduler.js';

/** A moment of a pruning modifier's run. */
export interface Moment {
  epoch: number;
  /** From 0 at the start to 1 at the end. */
  progress: number;
}

/** The sparsity that is due at a moment, for a weight that is to end at `finalSparsity`. */
export type Schedule = (finalSparsity: number, moment: Moment) => number;

/** When phases begin and end, in epochs. */
export interface Phases {
  startEpoch: number;
  endEpoch: number;
  updateFrequency: number;
}

/** The number of the phase that an epoch lies in, from 0. */
export function phaseAt(epoch: number, { startEpoch, updateFrequency }: Phases): number {
  return wholePeriods(epoch - Math.max(0, startEpoch), updateFrequency);
}

/** The final sparsity from start to end. */
export const levelSchedule: Schedule = (finalSparsity) => finalSparsity;

/** `init + (final - init) * curve(progress)` (Zhu and Gupta, 2017). */
export function gradualSchedule(initSparsity: number, curve: Interpolation): Schedule {
  return (finalSparsity, { progress }) => interpolate(initSparsity, finalSparsity, progress, curve);
}

/** `schedule`, but dense in every other phase. The end is always sparse. */
export function phasedSchedule(schedule: Schedule, phases: Phases): Schedule {
  return (finalSparsity, moment) => {
    const isDense = moment.progress < 1 && phaseAt(moment.epoch, phases) % 2 === 1;
    return isDense ? 0 : schedule(finalSparsity, moment);
  };
}

/** Dense and sparse phases in turn, beginning dense and ending sparse (Peste et al., 2021). */
export function alternatingSchedule(phases: Phases): Schedule {
  const lastPhaseStart = phases.endEpoch - phases.updateFrequency - 1e-9;
  return (finalSparsity, { epoch }) =>
    phaseAt(epoch, phases) % 2 === 0 && epoch < lastPhaseStart ? 0 : finalSparsity;
}
