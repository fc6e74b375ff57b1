// What a model's callers give and get.
import { memberOf } from '../support/errors.js';
import { asText, type Json } from '../support/objects.js';
import { Malformed } from './refusals.js';
import { checkedSkips, type Skips } from './skips.js';

/** Of a model that takes tokens. */
export interface TextSignature {
  /** With several, each is one column of the program's one output. */
  outputs: string[];
  max_tokens: number;
  /** Set where only real tokens are numbered, from just after this padding id. */
  positions_after?: number;
  skips?: Skips;
}

/** An input or an output. Its shape leaves out the batch. */
export interface NamedShape {
  name: string;
  shape: number[];
}

/** Of a model that takes arrays of floats. */
export interface ArraySignature {
  inputs: NamedShape[];
  outputs: NamedShape[];
}

/** Either. */
export type Signature = TextSignature | ArraySignature;

/** True for a model that takes tokens. */
export function isForText(signature: Signature): signature is TextSignature {
  return !('inputs' in signature);
}

/** True for a whole number from 0 up. */
export const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && Number(value) >= 0;

/** True for a list of those. */
export const areCounts = (value: unknown): value is number[] => Array.isArray(value) && value.every(isCount);

function namedShapesIn(list: Json): NamedShape[] {
  if (!Array.isArray(list) || list.length === 0) throw new Malformed('its inputs or outputs are missing');
  return list.map((entry) => {
    const name = memberOf(entry, 'name');
    const shape = memberOf(entry, 'shape');
    if (typeof name === 'string' && areCounts(shape)) return { name, shape };
    throw new Malformed('an input or an output has no name or no shape');
  });
}

/** Checks a signature as a file has it. */
export function signatureIn({
  inputs,
  outputs,
  max_tokens,
  positions_after,
  skips,
}: Record<string, Json>): Signature {
  if (inputs !== undefined) return { inputs: namedShapesIn(inputs), outputs: namedShapesIn(outputs) };
  const hasLimits =
    isCount(max_tokens) && max_tokens > 2 && (positions_after === undefined || isCount(positions_after));
  if (!hasLimits || !Array.isArray(outputs) || outputs.length === 0) {
    throw new Malformed('its signature is malformed');
  }
  return { outputs: outputs.map(asText), max_tokens, positions_after, skips: checkedSkips(skips) };
}
