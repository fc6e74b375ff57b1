// SentencePiece's precompiled rules, applied as Hugging Face's tokenizers apply them: a short grapheme is replaced
// whole by the rule for its shortest prefix that has one, and any other is replaced a character at a time.
import { getOrAdd, present } from '../support/objects.js';
import { AlignedText, charactersOf, type Normalizer, utf8Byte, utf8Length } from './aligned-text.js';
import { CharacterMap } from './character-map.js';
import { Edits } from './edits.js';

/** In UTF-8. */
const LONGEST_WHOLE_GRAPHEME = 5;
/** But for CR LF, no two characters below this belong to one grapheme. */
const FIRST_JOINING = 0x300;
const CARRIAGE_RETURN = 13;
/** Whether a grapheme ends can depend on what stands before a run of these. */
const EXTENDING = /[\p{M}\p{Grapheme_Extend}\p{Emoji_Modifier}\u200d]/u;
const MOST_CONTEXT = 32;
const MOST_REMEMBERED = 1 << 14;

/** The rules: a length, a double-array trie of UTF-8 (Aoe, 1989) in darts-clone's units, and the replacements. */
class Rules {
  private readonly units: Uint32Array;
  private readonly replacements: Uint8Array;
  private readonly decoded = new Map<number, number[]>();

  constructor(charsmap: Uint8Array) {
    const end = 4 + new DataView(charsmap.buffer, charsmap.byteOffset, charsmap.length).getUint32(0, true);
    this.units = new Uint32Array(Uint8Array.from(charsmap.subarray(4, end)).buffer);
    this.replacements = charsmap.subarray(end);
  }

  private replacementAt(start: number): number[] {
    return getOrAdd(this.decoded, start, () => {
      const bytes = this.replacements.subarray(start, this.replacements.indexOf(0, start));
      return charactersOf(new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes));
    });
  }

  /** What replaces the shortest prefix of these characters that has a rule. */
  find(chars: ArrayLike<number>, start: number, end: number): number[] | undefined {
    const { units } = this;
    let node = offsetIn(units[0]);
    for (let at = start; at < end; at++) {
      const length = utf8Length(chars[at]);
      for (let index = 0; index < length; index++) {
        const byte = utf8Byte(chars[at], length, index);
        const unit = units[node ^ byte];
        if (byte === 0 || (unit & 0x800000ff) !== byte) return undefined;
        node ^= byte ^ offsetIn(unit);
        if (unit & 0x100) return this.replacementAt(units[node] & 0x7fffffff);
      }
    }
    return undefined;
  }
}

const offsetIn = (unit: number): number => (unit >>> 10) << ((unit & 0x200) >>> 6);

/** Asks Intl.Segmenter, which is slow, and so only once for each context. */
class GraphemeBreaks {
  private segmenter: Intl.Segmenter | undefined;
  private readonly known = new Map<string, boolean>();

  isBefore(text: AlignedText, at: number): boolean {
    if (at === 0 || at === text.length) return true;
    const { chars } = text;
    if (chars[at - 1] < FIRST_JOINING && chars[at] < FIRST_JOINING) {
      return chars[at - 1] !== CARRIAGE_RETURN || chars[at] !== 10;
    }
    let first = at - 1;
    while (first > Math.max(0, at - MOST_CONTEXT) && EXTENDING.test(text.slice(first, first + 1))) first--;
    const before = text.slice(first, at);
    const context = before + text.slice(at, at + 1);
    if (this.known.size > MOST_REMEMBERED) this.known.clear();
    return getOrAdd(this.known, context, () => {
      this.segmenter ??= new Intl.Segmenter('en');
      return this.segmenter.segment(context).containing(before.length)?.index === before.length;
    });
  }
}

/** Where the characters from `start` on stop fitting a grapheme that is replaced whole. */
function reachFrom({ chars, length }: AlignedText, start: number): number {
  let room = LONGEST_WHOLE_GRAPHEME;
  let end = start;
  for (; end < length && utf8Length(chars[end]) <= room; end++) room -= utf8Length(chars[end]);
  return end;
}

/** The normalizer for these rules. */
export function precompiled(charsmap: Uint8Array): Normalizer {
  const rules = new Rules(charsmap);
  const breaks = new GraphemeBreaks();
  const singles = new CharacterMap((char) => rules.find([char], 0, 1) ?? [char]);
  const result = new AlignedText();

  /** The end of a grapheme of several characters that starts here and has a rule; or else `start`. */
  const wholeGraphemeEnd = (text: AlignedText, start: number): number => {
    const { chars } = text;
    const mayJoin = (chars[start] | chars[start + 1]) >= FIRST_JOINING || chars[start] === CARRIAGE_RETURN;
    const reach = mayJoin ? reachFrom(text, start) : start;
    if (reach < start + 2 || !rules.find(chars, start, reach)) return start;
    let end = start + 1;
    while (end <= reach && !breaks.isBefore(text, end)) end++;
    const isWhole = end > start + 1 && end <= reach && breaks.isBefore(text, start);
    return isWhole && rules.find(chars, start, end) ? end : start;
  };

  return (text) => {
    const { chars, length } = text;
    let at = 0;
    while (at < length && singles.single(chars[at]) === chars[at] && wholeGraphemeEnd(text, at) === at) at++;
    if (at === length) return text;

    const edits = new Edits();
    for (let kept = 0; kept < at; kept++) edits.add(chars[kept], 1);
    while (at < length) {
      const end = wholeGraphemeEnd(text, at);
      const single = singles.single(chars[at]);
      if (end > at) edits.replace(end - at, present(rules.find(chars, at, end)));
      else if (single >= 0) edits.add(single, 1);
      else edits.replace(1, singles.listFor(single));
      at = Math.max(end, at + 1);
    }
    return edits.apply(text, result);
  };
}
