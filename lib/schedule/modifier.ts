import { z } from 'zod';
import { InputError, messageOf, warn } from '../common/errors.js';
import { isPlainObject, type Json, mapKeys, mapValues } from '../common/objects.js';
import { camelCase, snakeCase } from '../common/spelling.js';
import type { Module } from '../nn/module.js';
import { describeLocation, RecipeError } from '../recipe/errors.js';
import type { ModifierEntry, SettingPath } from '../recipe/read.js';
import * as setting from '../recipe/settings.js';
import type { Tensor } from '../tensor/tensor.js';
import type { GradientNeed, LossInputs, ModifierContext } from './context.js';

/** JSON, with tensors allowed anywhere in it. */
export type ModifierState = Json | Tensor | ModifierState[] | { [key: string]: ModifierState };

/** For each key, a zod schema, or a default value whose type the key then has. */
type Declaration = Record<string, z.ZodType | number | string | boolean>;
type SchemaOf<Value> = Value extends z.ZodType ? Value : z.ZodDefault<z.ZodType<Widen<Value>, Widen<Value>>>;
type Widen<Value> = Value extends number ? number : Value extends string ? string : boolean;
type ObjectOf<Keys extends Declaration> = z.ZodObject<{ [Key in keyof Keys]: SchemaOf<Keys[Key]> }>;

/** The values that a set of keys for `Modifier.with` gives a modifier. */
export type SettingsOf<Keys extends Declaration> = z.output<ObjectOf<Keys>>;

type AnyModifierClass = abstract new (settings: never) => Modifier;
type Extended<Base extends AnyModifierClass, Keys extends Declaration> = Pick<
  typeof Modifier,
  'with' | 'shape'
> &
  (abstract new (
    settings: NonNullable<ConstructorParameters<Base>[0]> & z.input<ObjectOf<Keys>>,
  ) => InstanceType<Base> & z.output<ObjectOf<Keys>>);

/** When a modifier acts, in epochs. */
export interface ScheduleSettings {
  /** -1, the default, is at once. */
  startEpoch?: number;
  /** -1, the default, is never. */
  endEpoch?: number;
}

/** SparseML once read these. They change nothing here. */
const RETIRED_KEYS = ['logTypes', 'logFrequency', 'endComparator', 'minStart', 'minEnd', 'minFrequency'];

function schemaFor(declared: Declaration[string]): z.ZodType {
  if (typeof declared === 'number') return setting.numeric().default(declared);
  if (typeof declared === 'boolean') return setting.flag.default(declared);
  return typeof declared === 'string' ? setting.name.default(declared) : declared;
}

/** Passes a recipe's places to the constructor that it is about to call. */
let constructingFrom: ModifierEntry | undefined;

/**
 * One entry of a recipe. Its settings are properties, in camelCase, read-only once it runs. The
 * manager calls `initialize` once, then `start`, `update` and `end` when they are due.
 */
export abstract class Modifier {
  static readonly shape: z.ZodRawShape = {
    startEpoch: setting.epoch.default(-1),
    endEpoch: setting.epoch.default(-1),
  };

  /** A base class with more settings: `class Mine extends Modifier.with({ factor: 0.5 }) {}`. */
  static with<Base extends AnyModifierClass, Keys extends Declaration>(
    this: Base,
    keys: Keys,
  ): Extended<Base, Keys> {
    const Parent = this as unknown as typeof Modifier;
    abstract class WithSettings extends Parent {
      static override readonly shape: z.ZodRawShape = { ...Parent.shape, ...mapValues(keys, schemaFor) };
    }
    return WithSettings as never;
  }

  /** @internal */
  static fromEntry(Type: new (settings: never) => Modifier, entry: ModifierEntry): Modifier {
    constructingFrom = entry;
    try {
      return new Type(entry.settings as never);
    } finally {
      constructingFrom = undefined;
    }
  }

  declare startEpoch: number;
  declare endEpoch: number;

  readonly #locate: ModifierEntry['locate'] = constructingFrom?.locate;
  #givenKeys: string[] = [];
  #settings: Record<string, unknown> = {};
  #running = false;

  constructor(settings: ScheduleSettings = {}) {
    if (!isPlainObject(settings)) throw new TypeError(`${this.type} takes its settings as an object.`);
    for (const key of Object.keys(new.target.shape)) {
      Object.defineProperty(this, key, {
        enumerable: true,
        get: () => this.#settings[key],
        set: (value: unknown) => this.#change(key, value),
      });
    }
    const given = mapKeys(settings, camelCase);
    for (const key of RETIRED_KEYS.filter((retired) => retired in given)) {
      const location = this.#locate?.([snakeCase(key)]);
      warn(
        `${location ? `${describeLocation(location)}: ` : ''}${this.type}'s '${snakeCase(key)}' is retired, and has no effect.`,
      );
      Reflect.deleteProperty(given, key);
    }
    this.#adopt(given);
  }

  #adopt(given: Record<string, unknown>): void {
    const { shape } = this.constructor as typeof Modifier;
    // Null stands for an optional key's absence, but never for a default: that would hide a lost value.
    const isOptional = (key: string): boolean =>
      Object.hasOwn(shape, key) && shape[key] instanceof z.ZodOptional;
    const isSet = ([key, value]: [string, unknown]): boolean =>
      value !== undefined && (value !== null || !isOptional(key));
    const present = Object.fromEntries(Object.entries(given).filter(isSet));
    const before = this.#settings;
    this.#settings = setting.deepFreeze(
      setting.validate(setting.keysOnly(shape), present, ({ path, message }) => this.fail(path, message)),
    );
    try {
      if (this.endEpoch >= 0 && this.endEpoch < this.startEpoch) {
        this.fail(
          ['endEpoch'],
          `'end_epoch' (${this.endEpoch}) is before 'start_epoch' (${this.startEpoch}).`,
        );
      }
      this.check();
    } catch (error) {
      this.#settings = before;
      throw error;
    }
    this.#givenKeys = Object.keys(present);
  }

  #change(key: string, value: unknown): void {
    if (this.#running) {
      throw new InputError(
        `${this.type}.${key} is read-only once the modifier runs. Set it before modify().`,
      );
    }
    this.#adopt({ ...mapKeys(this.toEntry().settings, camelCase), [key]: value });
  }

  /** Its tag in a recipe. */
  get type(): string {
    return this.constructor.name;
  }

  /** Epochs between updates; -1 is every step. */
  get period(): number {
    return Number(this.#settings.updateFrequency ?? -1);
  }

  /** How many batches of `calibrationData` the Trainer should give it. */
  get calibrationBatches(): number {
    return 0;
  }

  /** The batches that each of its updates takes from `gradSampler`. */
  get gradientNeed(): GradientNeed | undefined {
    return undefined;
  }

  /**
   * @internal Of modifiers that start together, lower turns go first: those that change the model, then
   * those that measure it. From 2 on, a modifier also waits for all others at each step.
   */
  get turn(): number {
    return Math.sign(this.calibrationBatches);
  }

  /** The parameters or layers that it works on, once it is initialised. */
  touches(_model: Module): string[] {
    return [];
  }

  /** Its type, and the settings that were given, under their recipe keys. */
  toEntry(): { type: string; settings: Record<string, Json> } {
    const settings = this.#givenKeys.map(
      (key) => [snakeCase(key), structuredClone(this.#settings[key]) as Json] as const,
    );
    return { type: this.type, settings: Object.fromEntries(settings) };
  }

  /** The settings that move it `epochs` later, for appending its recipe to an earlier one. */
  delayedBy(epochs: number): Record<string, Json> {
    return {
      start_epoch: Math.max(0, this.startEpoch) + epochs,
      ...(this.endEpoch < 0 ? {} : { end_epoch: this.endEpoch + epochs }),
    };
  }

  /** The settings that end it by `epoch`, when another recipe follows from there. */
  endedAt(epoch: number): Record<string, Json> {
    return this.endEpoch < 0 ? { end_epoch: epoch } : {};
  }

  /** @internal */
  lock(): void {
    this.#running = true;
  }

  /** Throws an error that names this modifier, and the recipe's line for the setting at `path`. */
  protected fail([key, ...rest]: SettingPath, message: string): never {
    const path = key === undefined ? [] : [snakeCase(String(key)), ...rest];
    throw new RecipeError(`${this.type}: ${message}`, this.#locate?.(path));
  }

  /** Runs `work`, and blames any mistake of the user's in it on the setting at `path`. */
  protected blaming<Result>(path: SettingPath, work: () => Result, subject: string = ''): Result {
    try {
      return work();
    } catch (error) {
      if (!(error instanceof InputError) || error instanceof RecipeError) throw error;
      return this.fail(path, subject + messageOf(error));
    }
  }

  /** @internal Validates parts of a setting, and reports a mistake with its place in the recipe. */
  protected parser(): <Output>(schema: z.ZodType<Output>, value: unknown, path: string[]) => Output {
    return (schema, value, path) =>
      setting.validate(schema, value, (problem) =>
        this.fail([...path, ...problem.path], `in '${snakeCase(path.join('.'))}', ${problem.message}`),
      );
  }

  /** Refuses settings that make no sense together. It runs before a subclass's fields exist. */
  protected check(): void {}

  /** Finds what it will work on, and changes nothing: mistakes must show before any modifier acts. */
  initialize(_context: ModifierContext): void {}

  start(_context: ModifierContext): void {}

  /** At the start, every `update_frequency` epochs, and at the end. */
  update(_context: ModifierContext): void {}

  end(_context: ModifierContext): void {}

  /** Before every optimizer step, with its gradients in place; before the start too. */
  beforeStep(_context: ModifierContext): void {}

  /** After every optimizer step from the start on, past the end too, and before any update. */
  afterStep(_context: ModifierContext): void {}

  /** Between the start and the end, returns the loss to train on. */
  lossUpdate(loss: Tensor, _context: ModifierContext, _batch: LossInputs): Tensor {
    return loss;
  }

  /** Gives the model the structure that its weights were saved with, and changes no weight. */
  applyStructure(_model: Module): void {}

  /** @internal See the context's `narrow`. */
  narrow(_parameter: Tensor, _cut: (values: Tensor) => Tensor): void {}

  /** @internal Zeroes in a copy of the model what it has pruned. */
  maskCopy(_copy: Module): void {}

  /** @internal Its last change to the model, before that is saved. It may be asked more than once. */
  conclude(_context: ModifierContext): void {}

  /** Undoes all that should not outlast training. */
  finalize(_context: ModifierContext): void {}

  /** @internal True if it has state from `initialize` on, not only from `start`. */
  get resumesBeforeStart(): boolean {
    return false;
  }

  /** What it needs to resume. */
  stateDict(): ModifierState {
    return null;
  }

  /** Takes the place of `start` in a resumed run. */
  loadStateDict(_state: ModifierState, _context: ModifierContext): void {}
}
