import { InputError, listSome, printable } from '../common/errors.js';
import { uniqueBy } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { abilitiesOf, type WeightUse } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { joinName } from '../nn/names.js';
import type { Parameter } from '../nn/parameter.js';
import { Tensor } from '../tensor/tensor.js';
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

/** Release 0.1.0 reached the weights of `WEIGHTED_LAYER`s alone, frozen or not. A run of its own goes on so. */
const resumingOldRuns = new WeakSet<Module>();

/** Says whether the model's run was begun by release 0.1.0. */
export function setOldReach(model: Module, isOld: boolean): void {
  if (isOld) resumingOldRuns.add(model);
  else resumingOldRuns.delete(model);
}

/** True while the model's run is one that release 0.1.0 began. */
export function hasOldReach(model: Module): boolean {
  return resumingOldRuns.has(model);
}

/** The keys of the module's own weights, beside the `weight` of a `WEIGHTED_LAYER`. */
export function otherWeightsOf(model: Module, module: Module): [key: string, use: WeightUse][] {
  const weights = Object.entries(hasOldReach(model) ? {} : (abilitiesOf(module).weights ?? {}));
  return weights.filter(([key]) => key !== 'weight' || !hasClass(module, WEIGHTED_LAYER));
}

function weightsOf(model: Module, keysIn: (name: string, module: Module) => string[]): NamedParameter[] {
  return model.namedModules({ removeDuplicate: false }).flatMap(([name, module]) => {
    const keys = keysIn(name, module);
    const own = keys.length > 0 ? module.namedParameters({ recurse: false }) : [];
    return own.flatMap(([key, weight]): NamedParameter[] =>
      keys.includes(key) ? [[joinName(name, key), weight]] : [],
    );
  });
}

const otherKeysOf = (model: Module, module: Module): string[] =>
  otherWeightsOf(model, module).map(([key]) => key);

/** Every matrix or kernel of a linear, convolutional, attention, recurrent or embedding layer. */
export function prunableParameters(model: Module): NamedParameter[] {
  return uniqueParameters(
    weightsOf(model, (_, module) => [
      ...(hasClass(module, WEIGHTED_LAYER) ? ['weight'] : []),
      ...otherKeysOf(model, module),
    ]),
  );
}

/** Weights that are frozen among trainable ones, such as a table of positions. A model that is all frozen has none. */
export function frozenConstantsOf(model: Module): Set<Tensor> {
  const weights = prunableParameters(model).map(([, weight]) => weight);
  const frozen = weights.filter(({ requiresGrad }) => !requiresGrad);
  return new Set(frozen.length === weights.length || hasOldReach(model) ? [] : frozen);
}

/** What `__ALL_PRUNABLE__` leaves out of the model's matrices and kernels, and why; or nothing. */
export function describeLeftDense(model: Module, pruned: ReadonlySet<Tensor>): string | undefined {
  const frozen = frozenConstantsOf(model);
  const weights = new Set(prunableParameters(model).map(([, weight]) => weight));
  const left = model.namedParameters().filter(([, parameter]) => !pruned.has(parameter));
  const isMatrix = ({ shape }: Tensor): boolean => shape.filter((size) => size > 1).length > 1;
  const reasons = {
    frozen: left.filter(([, parameter]) => frozen.has(parameter)),
    "no layer's weight": left.filter(([, parameter]) => !weights.has(parameter) && isMatrix(parameter)),
  };
  const parts = Object.entries(reasons).flatMap(([reason, named]) =>
    named.length > 0 ? `${printable(listSome(named.map(([name]) => name)))} (${reason})` : [],
  );
  return parts.length > 0 ? `left dense: ${parts.join('; ')}. To prune one, name it in 'params'.` : undefined;
}

/** The parameters that one entry of a recipe's `params` names. A tied one answers to any of its names. */
export function findParameters(
  model: Module,
  pattern: string,
  moduleMeans: 'weight' | 'all',
): NamedParameter[] {
  if (pattern === '__ALL__') return model.namedParameters();
  if (pattern === '__ALL_PRUNABLE__') {
    const frozen = frozenConstantsOf(model);
    return prunableParameters(model).filter(([, weight]) => !frozen.has(weight));
  }
  const named = model
    .namedParameters({ removeDuplicate: false })
    .filter(([name]) => namesOf(model, name).some((known) => matchesName(known, pattern)));
  const chosen = (name: string, module: Module): boolean =>
    namesOf(model, name).some((known) => isMatch(known, module, pattern));
  const ofModules =
    moduleMeans === 'weight'
      ? weightsOf(model, (name, module) =>
          chosen(name, module) ? ['weight', ...otherKeysOf(model, module)] : [],
        )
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
