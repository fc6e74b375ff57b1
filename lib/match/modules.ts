// Finds modules and parameters by name, pattern or class, by compressed-tensors' rules.
import { InputError } from '../common/errors.js';
import { checkOptions, toList } from '../common/objects.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { joinName, splitName } from '../nn/names.js';
import type { Parameter } from '../nn/parameter.js';
import { getLowestCommonAncestorName, matchesName } from './pattern.js';

/** Exact names, `re:` patterns, or class names. */
export type Targets = string | readonly string[];

/** `ignore` takes modules out that the targets match. */
export interface MatchOptions {
  ignore?: Targets;
}

function ignored(owner: string, options: MatchOptions, others: string[] = []): Targets {
  checkOptions(owner, options, ['ignore', ...others]);
  return options.ignore ?? [];
}

/** By name, so that it holds for modules from files too. */
export function hasClass(module: Module, className: RegExp): boolean {
  return module.classNames().some((name) => className.test(name));
}

function isNamedBy(target: string, name: string, module: Module): boolean {
  const other = abilitiesOf(module).otherName?.(name);
  return matchesName(name, target) || (other !== undefined && matchesName(other, target));
}

function matchesAny(name: string, module: Module, targets: Targets): boolean {
  const classes = module.classNames();
  return toList(targets).some((target) => isNamedBy(target, name, module) || classes.includes(target));
}

/** True when a target matches the module's name or one of its classes, and nothing in `ignore` does. */
export function isMatch(name: string, module: Module, targets: Targets, options: MatchOptions = {}): boolean {
  return (
    !module.isInternal &&
    matchesAny(name, module, targets) &&
    !matchesAny(name, module, ignored('isMatch', options))
  );
}

/** True when a target matches this module, but neither its parent nor anything below it. */
export function isNarrowMatch(model: Module, targets: Targets, name: string): boolean {
  const module = model.getSubmodule(name);
  const [parentName] = splitName(name);
  const relatives = module
    .namedModules()
    .slice(1)
    .map(([key, child]) => [joinName(name, key), child] as const);
  if (name !== '') relatives.push([parentName, model.getSubmodule(parentName)]);
  return toList(targets).some(
    (target) =>
      isMatch(name, module, target) &&
      !relatives.some(([other, relative]) => isMatch(other, relative, target)),
  );
}

/** Yields `[name, module]` for each module that a target matches. */
export function* matchNamedModules(
  model: Module,
  targets: Targets,
  options: MatchOptions = {},
): Generator<[string, Module]> {
  for (const [name, module] of model.namedModules()) {
    if (isMatch(name, module, targets, options)) yield [name, module];
  }
}

/** Yields `[name, owner, parameter]` for each parameter whose full name a target matches. */
export function* matchNamedParameters(
  model: Module,
  targets: Targets,
  options: MatchOptions = {},
): Generator<[string, Module, Parameter]> {
  const ignore = ignored('matchNamedParameters', options);
  for (const [prefix, module] of model.namedModules()) {
    for (const [key, parameter] of module.namedParameters({ recurse: false })) {
      const name = joinName(prefix, key);
      const among = (patterns: Targets): boolean =>
        toList(patterns).some((pattern) => matchesName(name, pattern));
      if (among(targets) && !among(ignore)) yield [name, module, parameter];
    }
  }
}

/** The targets that match, most specific first: exact names, then patterns, then classes. */
export function matchTargets(name: string, module: Module, targets: Targets): string[] {
  if (module.isInternal) return [];
  const sorted = toList(targets).toSorted();
  const byName = sorted.filter((target) => isNamedBy(target, name, module));
  const byClass = sorted.filter((target) => module.classNames().includes(target));
  return [...new Set([...byName.filter((target) => target === name), ...byName, ...byClass])];
}

/**
 * Yields groups of modules that belong together, as one list for each target. A group is complete
 * when every target has a match; it then also takes later matches under their common ancestor, so
 * that one norm pairs with all of a layer's experts.
 */
export function* matchModulesSet(
  model: Module,
  targets: Targets,
  options: MatchOptions & { errorOnModuleRematch?: boolean } = {},
): Generator<Module[][]> {
  const ignore = ignored('matchModulesSet', options, ['errorOnModuleRematch']);
  const wanted = toList(targets);
  let group: Module[][] = wanted.map(() => []);
  let context: string | null = null;
  const isComplete = (): boolean => group.every((modules) => modules.length > 0);

  for (const [name, module] of model.namedModules()) {
    const matched = wanted.filter((target) => isMatch(name, module, target, { ignore }));
    if (matched.length === 0) continue;
    if (new Set(matched).size > 1 && (options.errorOnModuleRematch ?? true)) {
      throw new InputError(
        `The module '${name}' matches several targets: ${matched.join(', ')}. ` +
          'Narrow them, or set errorOnModuleRematch to false.',
      );
    }
    if (isComplete() && getLowestCommonAncestorName([name, context]) !== context) {
      yield group;
      group = wanted.map(() => []);
      context = null;
    }
    context = getLowestCommonAncestorName([name, context]);
    for (const [index, target] of wanted.entries()) if (matched.includes(target)) group[index].push(module);
  }

  if (context === null) return;
  if (!isComplete()) {
    const names = (found: boolean): string =>
      wanted.filter((_, index) => group[index].length > 0 === found).join(', ');
    throw new InputError(
      `The last group of modules, at '${context}', is incomplete: found ${names(true)}, but missing ${names(false)}.`,
    );
  }
  yield group;
}
