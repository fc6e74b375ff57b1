import { InputError, listSome } from '../common/errors.js';
import { untracked } from '../tensor/scope.js';
import type { Shape, Tensor } from '../tensor/tensor.js';
import type { Module } from './module.js';
import { splitName } from './names.js';

/** The names that only the model has, and those that only the state has. */
export interface IncompatibleKeys {
  missingKeys: string[];
  unexpectedKeys: string[];
}

/** A tensor that need not be in memory until it is wanted. */
export interface TensorSource {
  shape: Shape;
  read(): Tensor;
}

type State = ReadonlyMap<string, TensorSource>;

/** Throws unless all shapes fit and, when `strict`, all names. `optional` names may be missing. */
export function checkState(
  model: Module,
  state: State,
  strict: boolean,
  optional: (name: string) => boolean = () => false,
): IncompatibleKeys & { given: { tensor: Tensor; source: TensorSource; fits: boolean }[] } {
  const own = new Map(model.namedState());
  const given = [...own].flatMap(([name, tensor]) => {
    const source = state.get(name);
    return source ? [{ name, tensor, source, fits: String(source.shape) === String(tensor.shape) }] : [];
  });
  // A tied weight needs only one of its names.
  const covered = new Set(given.map(({ tensor }) => tensor));
  const missingKeys = [...own].filter(([, tensor]) => !covered.has(tensor)).map(([name]) => name);
  const unexpectedKeys = [...state.keys()].filter((name) => !own.has(name));

  const problems = given
    .filter(({ name, fits }) => !fits && !model.getSubmodule(splitName(name)[0]).isResizable())
    .map(
      ({ name, tensor, source }) =>
        `${name} is [${source.shape.join(', ')}], but the model's is [${tensor.shape.join(', ')}]`,
    );
  const required = missingKeys.filter((name) => !optional(name));
  if (strict && unexpectedKeys.length > 0) problems.unshift(`unexpected keys: ${listSome(unexpectedKeys)}`);
  if (strict && required.length > 0) problems.unshift(`missing keys: ${listSome(required)}`);
  if (problems.length > 0) {
    throw new InputError(
      `The weights do not fit this ${model.classNames()[0]}:\n  ${problems.slice(0, 12).join('\n  ')}`,
    );
  }
  return { missingKeys, unexpectedKeys, given };
}

/** Checks everything first, then copies one tensor at a time. */
export function loadState(...args: Parameters<typeof checkState>): IncompatibleKeys {
  const { given, missingKeys, unexpectedKeys } = checkState(...args);
  for (const { tensor, source, fits } of given) {
    untracked(() => {
      if (fits) tensor.copy_(source.read());
      else tensor.become(source.read().to({ dtype: tensor.dtype, device: tensor.device }).clone());
    });
  }
  return { missingKeys, unexpectedKeys };
}
