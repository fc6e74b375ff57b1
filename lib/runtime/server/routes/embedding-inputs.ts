import { either, listOf, TEXT, wholeNumber } from '../fields.js';
import { type Exchange, withinLimit } from '../route.js';

const IDS = listOf(wholeNumber(0), 'a list of token ids');
const ONE = either(TEXT, IDS);

/** A text or its tokens, or several of those. */
export const EMBEDDING_INPUTS = either(ONE, listOf(ONE, 'a list of those'));

type One = string | number[];

/** Always as a list. */
export function embeddingInputs(name: string, given: One | One[], exchange: Exchange): One[] {
  const isOne = typeof given === 'string' || typeof given[0] === 'number';
  return withinLimit(name, (isOne ? [given] : given) as One[], exchange);
}
