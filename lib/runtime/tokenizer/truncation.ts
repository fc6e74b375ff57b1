import { InputError } from '../support/errors.js';

/** How many tokens each of two texts keeps when only `room` fit. The longer is cut first, and keeps an odd one. */
export function sharesOfRoom(first: number, second: number, room: number): number[] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first <= second ? [shorter, room - shorter] : [room - shorter, shorter];
}

/** The error for a length that the special tokens fill. */
export function noRoomIn(maxLength: number): InputError {
  return new InputError(`A maximum length of ${maxLength} leaves no room for text.`);
}
