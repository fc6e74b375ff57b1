// The errors for a model that cannot be run.
import { InputError, printable } from '../support/errors.js';
import { isJsonObject, type Json, parseJson } from '../support/objects.js';

/** What is wrong with a model's files, as a phrase. Whoever knows the model's name turns it into `damagedModel`. */
export class Malformed extends Error {}

/** For a model whose files are not as they were written. */
export function damagedModel(name: string, reason: string): InputError {
  return new InputError(
    `${name} is not a whole runtime model: ${printable(reason)}. Copy or export it again.`,
  );
}

/** For a model that a later release wrote. */
export function laterModel(name: string, feature: string): InputError {
  return new InputError(
    `${name} needs ${printable(feature.slice(0, 200))}, which this version of sparsetorch lacks. Upgrade it.`,
  );
}

/** The JSON object in a text of a model's. `what` names that text. */
export function objectIn(text: string | undefined, what: string): Record<string, Json> {
  let value: Json = null;
  try {
    value = parseJson(text ?? 'null');
  } catch {
    // Reported below, with every other value that is no object.
  }
  if (isJsonObject(value)) return value;
  throw new Malformed(`${what} is not a JSON object`);
}
