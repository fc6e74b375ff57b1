import { InputError } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import { RecipeError } from '../recipe/errors.js';
import type { ModifierEntry } from '../recipe/read.js';
import { Modifier } from './modifier.js';

type ModifierClass = new (settings: never) => Modifier;

const classes = new Map<string, ModifierClass>();
const builtInNames = new Set<string>();

/** lib/modifiers adds its classes when it loads, so that the schedule depends on none of them. */
export function registerBuiltIn(types: Readonly<Record<string, ModifierClass>>): void {
  for (const [name, Type] of Object.entries(types)) {
    classes.set(name, Type);
    builtInNames.add(name);
  }
}

/** Lets recipes name a modifier of your own, by its class's name. */
export function register(Type: ModifierClass): void {
  if (!(Type?.prototype instanceof Modifier) || !/^\w+$/.test(Type.name)) {
    throw new TypeError('register() takes a named class that extends modifiers.Modifier.');
  }
  if (builtInNames.has(Type.name)) {
    throw new InputError(`${Type.name} is built in. Give your class another name.`);
  }
  classes.set(Type.name, Type);
}

/** The modifier that a recipe's entry describes. */
export function createModifier(entry: ModifierEntry): Modifier {
  const Type = classes.get(entry.type);
  if (Type) return Modifier.fromEntry(Type, entry);
  throw new RecipeError(
    `There is no modifier '${entry.type}'.${suggest(entry.type, classes.keys())}`,
    entry.locate?.([]),
  );
}

/** A fresh modifier of the same class, with some settings changed. */
export function copyModifier(modifier: Modifier, changes: ModifierEntry['settings'] = {}): Modifier {
  const { type, settings } = modifier.toEntry();
  return Modifier.fromEntry(modifier.constructor as ModifierClass, {
    type,
    settings: { ...settings, ...changes },
  });
}
