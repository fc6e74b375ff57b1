import type { AlignedText } from './aligned-text.js';

/** A function from a character to those that replace it, worked out once for each. */
export class CharacterMap {
  /** 0 where it is not known yet; one more than a single replacement; or below 0, for one of `lists`. */
  private readonly entries = new Int32Array(0x110000);
  private readonly lists: (readonly number[])[] = [];

  constructor(private readonly find: (char: number) => readonly number[]) {}

  private add(char: number): number {
    const list = this.find(char);
    if (list.length !== 1) this.lists.push(list);
    this.entries[char] = list.length === 1 ? list[0] + 1 : -this.lists.length;
    return this.entries[char];
  }

  /** The replacement, if that is one character; or else a number below 0, for `listFor`. */
  single(char: number): number {
    const entry = this.entries[char] || this.add(char);
    return entry > 0 ? entry - 1 : entry;
  }

  listFor(single: number): readonly number[] {
    return single >= 0 ? [single] : this.lists[-single - 1];
  }

  /** Makes `result` the text with every character replaced. */
  apply({ chars, origins, length }: AlignedText, result: AlignedText): AlignedText {
    result.reset(length);
    const { chars: replaced, origins: sources } = result;
    // Until a character has no single replacement, none moves.
    let at = 0;
    for (; at < length && this.single(chars[at]) >= 0; at++) {
      replaced[at] = this.single(chars[at]);
      sources[at] = origins[at];
    }
    result.length = at;
    for (; at < length; at++) {
      const single = this.single(chars[at]);
      if (single >= 0) result.push(single, origins[at]);
      else for (const char of this.listFor(single)) result.push(char, origins[at]);
    }
    return result;
  }
}
