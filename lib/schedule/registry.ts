import { InputError } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import * as builtIn from '../modifiers/built-in.js';
import { RecipeError } from '../recipe/errors.js';
import type { ModifierEntry } from '../recipe/read.js';
import { Modifier } from './modifier.js';

type ModifierClass = new (settings: never) => Modifier;

const classes = new Map<string, ModifierClass>(Object.entries(builtIn));

/** Lets recipes name a modifier of your own, by its class's name. */
export function register(Type: ModifierClass): void {
  if (!(Type?.prototype instanceof Modifier) || !/^\w+$/.test(Type.name)) {
    throw new TypeError('register() takes a named class that extends modifiers.Modifier.');
  }
  if (Object.hasOwn(builtIn, Type.name))
    throw new InputError(`${Type.name} is built in. Give your class another name.`);
  classes.set(Type.name, Type);
}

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
