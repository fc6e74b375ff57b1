import { InputError } from '../common/errors.js';
import { Timetable } from '../common/timetable.js';
import { hasOldReach, setOldReach } from '../match/parameters.js';
import type { Module } from '../nn/module.js';
import type { Optimizer } from '../optim/optimizer.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Logger, LossInputs, ModifierContext, Resources } from './context.js';
import type { Modifier, ModifierState } from './modifier.js';

/** What a run works on. */
export interface RunOptions extends Resources {
  model: Module;
  optimizer?: Optimizer;
  stepsPerEpoch: number;
  loggers: readonly Logger[];
}

/** All that a run needs to resume. */
export interface ManagerState {
  step: number;
  stepsPerEpoch: number;
  /** Absent if release 0.1.0 began the run, when recipes reached fewer kinds of weights. */
  reachesAllWeights?: boolean;
  /** `lastUpdate` is a step, or null before the modifier's start. */
  modifiers: { type: string; lastUpdate: number | null; state: ModifierState }[];
}

interface Scheduled {
  modifier: Modifier;
  timetable: Timetable;
  lastUpdate: number | null;
}

const waitOf = ({ modifier }: Scheduled): number => Math.max(1, modifier.turn);

/** One pass of a recipe over one model: it counts steps, and calls each modifier when it is due. */
export class Run {
  step: number = 0;
  /** In the recipe's order. */
  private readonly scheduled: Scheduled[];
  private readonly byStart: Scheduled[];
  private logged: Record<string, number> = {};

  constructor(
    modifiers: readonly Modifier[],
    readonly options: RunOptions,
  ) {
    const steps = (epochs: number): number => epochs * options.stepsPerEpoch;
    this.scheduled = modifiers.map((modifier) => ({
      modifier,
      timetable: new Timetable(steps(modifier.startEpoch), steps(modifier.endEpoch), steps(modifier.period)),
      lastUpdate: null,
    }));
    this.byStart = this.scheduled.toSorted(
      (a, b) => a.timetable.startStep - b.timetable.startStep || a.modifier.turn - b.modifier.turn,
    );
    for (const entry of this.scheduled) entry.modifier.initialize(this.contextOf(entry));
    for (const modifier of modifiers) modifier.lock();
  }

  private readonly log: ModifierContext['log'] = (name, value) => {
    if (this.options.loggers.length > 0) this.logged[name] = typeof value === 'number' ? value : value();
  };

  private readonly narrow: ModifierContext['narrow'] = (parameter, cut) => {
    this.options.optimizer?.mapState(cut, parameter);
    for (const { modifier } of this.scheduled) modifier.narrow(parameter, cut);
  };

  private contextOf({ timetable }: Scheduled, step: number = this.step): ModifierContext {
    return {
      ...this.options,
      step,
      epoch: step / this.options.stepsPerEpoch,
      progress: timetable.progress(step),
      isActive: step >= timetable.startStep && step < timetable.endStep,
      log: this.log,
      narrow: this.narrow,
    };
  }

  private flushLog(): void {
    const values = this.logged;
    if (Object.keys(values).length === 0) return;
    this.logged = {};
    for (const logger of this.options.loggers) {
      logger.log({ step: this.step, epoch: this.step / this.options.stepsPerEpoch, values });
    }
  }

  /** Carries out what is due by `step`. After a jump, in the order in which it would have happened. */
  advanceTo(step: number): void {
    this.step = step;
    const events: { at: number; wait: number; act: () => void }[] = [];
    for (const entry of this.byStart) {
      const { modifier, timetable } = entry;
      const due = timetable.latestUpdate(step);
      if (due === undefined || due === entry.lastUpdate) continue;
      if (entry.lastUpdate === null) {
        events.push({
          at: timetable.startStep,
          wait: waitOf(entry),
          act: () => modifier.start(this.contextOf(entry, timetable.startStep)),
        });
      }
      entry.lastUpdate = due;
      events.push({
        at: due,
        wait: waitOf(entry),
        act: () => {
          modifier.update(this.contextOf(entry, due));
          if (due === timetable.endStep) modifier.end(this.contextOf(entry, due));
        },
      });
    }
    // The sort is stable, so a modifier that takes over from another sees that one's final result.
    for (const { act } of events.sort((a, b) => a.at - b.at || a.wait - b.wait)) tidy(act);
    this.flushLog();
  }

  /** The modifiers that would update on reaching `step`. */
  dueAt(step: number): Modifier[] {
    return this.scheduled
      .filter(({ timetable, lastUpdate }) => (timetable.latestUpdate(step) ?? null) !== lastUpdate)
      .map(({ modifier }) => modifier);
  }

  beforeOptimizerStep(): void {
    for (const entry of this.scheduled.toSorted((a, b) => waitOf(a) - waitOf(b))) {
      entry.modifier.beforeStep(this.contextOf(entry));
    }
  }

  afterOptimizerStep(): void {
    for (const entry of this.scheduled.toSorted((a, b) => waitOf(b) - waitOf(a))) {
      if (entry.lastUpdate !== null) entry.modifier.afterStep(this.contextOf(entry, this.step + 1));
    }
    this.advanceTo(this.step + 1);
  }

  lossUpdate(loss: Tensor, batch: LossInputs): Tensor {
    return this.scheduled
      .filter(({ lastUpdate, timetable }) => lastUpdate !== null && this.step < timetable.endStep)
      .reduce((updated, entry) => entry.modifier.lossUpdate(updated, this.contextOf(entry), batch), loss);
  }

  conclude(): void {
    for (const entry of this.byStart) {
      if (entry.lastUpdate !== null) tidy(() => entry.modifier.conclude(this.contextOf(entry)));
    }
  }

  finalize(): void {
    this.conclude();
    for (const entry of this.byStart.toReversed()) tidy(() => entry.modifier.finalize(this.contextOf(entry)));
    this.flushLog();
    setOldReach(this.options.model, false);
    for (const logger of this.options.loggers) logger.flush?.();
  }

  stateDict(): ManagerState {
    const modifiers = this.scheduled.map(({ modifier, lastUpdate }) => ({
      type: modifier.type,
      lastUpdate,
      state: modifier.stateDict(),
    }));
    const { model, stepsPerEpoch } = this.options;
    return { step: this.step, stepsPerEpoch, reachesAllWeights: !hasOldReach(model), modifiers };
  }

  loadStateDict({ step, stepsPerEpoch, modifiers }: ManagerState): void {
    const saved = modifiers.map(({ type }) => type).join(', ');
    const own = this.scheduled
      .map(({ modifier }) => modifier)
      .map(({ type }) => type)
      .join(', ');
    if (saved !== own) {
      throw new InputError(
        `The saved state is for a recipe with ${saved || 'nothing'}, but this one has ${own || 'nothing'}.`,
      );
    }
    if (stepsPerEpoch !== this.options.stepsPerEpoch) {
      throw new InputError(
        `The run was saved with ${stepsPerEpoch} steps an epoch, but now has ${this.options.stepsPerEpoch}. ` +
          'Resume with the same data, batch size and gradient accumulation.',
      );
    }
    this.step = step;
    for (const entry of this.byStart) {
      const { lastUpdate, state } = modifiers[this.scheduled.indexOf(entry)];
      entry.lastUpdate = lastUpdate;
      if (lastUpdate === null && !entry.modifier.resumesBeforeStart) continue;
      tidy(() => entry.modifier.loadStateDict(state, this.contextOf(entry, lastUpdate ?? step)));
    }
    this.logged = {};
  }
}
