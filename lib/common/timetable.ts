/** Absorbs the error in products such as 0.1 * 30, which must not round up to 4. */
const SLACK = 1e-7;

/** The first whole step at or after a fractional one. */
export function stepAtOrAfter(fractionalStep: number): number {
  return Math.max(0, Math.ceil(fractionalStep - SLACK));
}

/** How many whole `period`s fit in `elapsed`. */
export function wholePeriods(elapsed: number, period: number): number {
  return Math.floor(elapsed / period + SLACK);
}

/** When something happens: at its start, every period after that, and at its end. */
export class Timetable {
  readonly startStep: number;
  readonly endStep: number;

  /** All in steps, which may be fractional. A negative start is at once, end never, period every step. */
  constructor(
    private readonly start: number,
    end: number,
    private readonly period: number,
  ) {
    this.start = Math.max(0, start);
    this.startStep = stepAtOrAfter(start);
    this.endStep = end < 0 ? Infinity : stepAtOrAfter(end);
  }

  /** The last update at or before `step`. It follows from `step` alone, so nothing can drift. */
  latestUpdate(step: number): number | undefined {
    if (step < this.startStep) return undefined;
    if (step >= this.endStep) return this.endStep;
    if (this.period <= 1) return step;
    const periods = wholePeriods(step - this.start, this.period);
    return periods <= 0 ? this.startStep : Math.min(step, stepAtOrAfter(this.start + periods * this.period));
  }

  /** From 0 at the start to 1 at the end. */
  progress(step: number): number {
    if (step >= this.endStep) return 1;
    return Math.max(0, (step - this.startStep) / (this.endStep - this.startStep));
  }
}
