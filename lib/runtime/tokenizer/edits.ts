import type { AlignedText } from './aligned-text.js';

/**
 * A text's new characters, each with how many of the old ones it uses up. One that uses none is an insertion.
 * Origins go by these counts alone, even where characters change places, since that is how offsets are defined.
 */
export class Edits {
  readonly chars: number[] = [];
  readonly counts: number[] = [];

  add(char: number, count: number): void {
    this.chars.push(char);
    this.counts.push(count);
  }

  /** Puts these in the place of `count` old characters. Any that are left over go with the character before. */
  replace(count: number, replacement: readonly number[]): void {
    for (let at = 0; at < replacement.length; at++) this.add(replacement[at], Number(at < count));
    const leftOver = count - replacement.length;
    if (leftOver > 0 && this.counts.length > 0) this.counts[this.counts.length - 1] += leftOver;
  }

  /** Makes `result` the new text. */
  apply({ origins }: AlignedText, result: AlignedText): AlignedText {
    const { chars, counts } = this;
    result.reset(chars.length);
    let used = 0;
    for (let at = 0; at < chars.length; at++) {
      result.push(chars[at], origins[counts[at] > 0 ? used : Math.max(0, used - 1)]);
      used += counts[at];
    }
    return result;
  }
}
