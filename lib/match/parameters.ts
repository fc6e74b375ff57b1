import { InputError } from '../common/errors.js';
import { uniqueBy } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { Module } from '../nn/module.js';
import { joinName } from '../nn/names.js';
import type { Parameter } from '../nn/parameter.js';
import { hasClass, isMatch } from './modules.js';
import { matchesName } from './pattern.js';

/** A parameter with its dotted name. */
export type NamedParameter = [name: string, parameter: Parameter];

/** The classes whose `weight` can be pruned and quantized. */
export const WEIGHTED_LAYER = /^(Linear|Embedding|Conv(Transpose)?[123]d)$/;

/** A module's or parameter's name, and any alias that the model gives it. */
export function namesOf(model: Module, name: string): string[] {
  return [name, model.aliasOf(name) ?? []].flat();
}

/** Each parameter once, under its first name. */
export function uniqueParameters(named: readonly NamedParameter[]): NamedParameter[] {
  return uniqueBy(named, ([, parameter]) => parameter);
}

function weightsOf(model: Module, chosen: (name: string, module: Module) => boolean): NamedParameter[] {
  return model
    .namedModules({ removeDuplicate: false })
    .filter(([name, module]) => chosen(name, module))
    .flatMap(([name, module]) =>
      module
        .namedParameters({ recurse: false })
        .filter(([key]) => key === 'weight')
        .map(([key, weight]): NamedParameter => [joinName(name, key), weight]),
    );
}

/** The weight of every Linear, Conv and Embedding. */
export function prunableParameters(model: Module): NamedParameter[] {
  return uniqueParameters(weightsOf(model, (_, module) => hasClass(module, WEIGHTED_LAYER)));
}

/** The parameters that one entry of a recipe's `params` names. A tied one answers to any of its names. */
export function findParameters(
  model: Module,
  pattern: string,
  moduleMeans: 'weight' | 'all',
): NamedParameter[] {
  if (pattern === '__ALL__') return model.namedParameters();
  if (pattern === '__ALL_PRUNABLE__') return prunableParameters(model);
  const named = model
    .namedParameters({ removeDuplicate: false })
    .filter(([name]) => namesOf(model, name).some((known) => matchesName(known, pattern)));
  const chosen = (name: string, module: Module): boolean =>
    namesOf(model, name).some((known) => isMatch(known, module, pattern));
  const ofModules =
    moduleMeans === 'weight'
      ? weightsOf(model, chosen)
      : model
          .namedModules()
          .filter(([name, module]) => chosen(name, module))
          .flatMap(([name, module]) =>
            module.namedParameters().map(([key, value]): NamedParameter => [joinName(name, key), value]),
          );
  return uniqueParameters([...named, ...ofModules]);
}

/** The error for a name that selects nothing, with the nearest that would. */
export function unmatchedParameterError(model: Module, pattern: string): InputError {
  const names = [
    ...model.namedParameters({ removeDuplicate: false }).map(([name]) => name),
    '__ALL__',
    '__ALL_PRUNABLE__',
  ];
  const hint = pattern.startsWith('re:')
    ? " A pattern must match from a name's start; try 're:.*' in front."
    : '';
  return new InputError(
    `'${pattern}' matches no parameter of the model.${hint}${suggest(pattern.replace(/^re:/, ''), names)}`,
  );
}
