// A megabyte of spaces gives the tokens that a few do, and a word of a megabyte is as unknown as one of a page.
// So the middle of such a run is skipped, and only what is left of the text is tokenized.
import { getOrAdd } from '../support/objects.js';
import { AlignedText, characterAt, charactersOf } from './aligned-text.js';
import type { Stages } from './stages.js';
import { TokenList } from './token-list.js';

/** Of a run, beside the length of the longest added token. */
const KEPT_CHARACTERS = 128;
const SAMPLED_UNITS = 256;
/** The kind of a character that adds tokens however many there are already. */
const COUNTS = 1;
/** The kind of one that the normalizer removes, and that can therefore stand within a run of any other. */
const VANISHES = 2;

/** Reads a text without the middles of its long runs. */
export class RunSkipper {
  /** By character, or 0 until it is known. Those of one kind can stand in for one another within a long run. */
  private readonly kinds = new Uint8Array(0x110000);
  private readonly kindsByIds = new Map<string, number>();
  private readonly kept: number;
  private readonly probe = new AlignedText();

  constructor(private readonly stages: Stages) {
    this.kept = KEPT_CHARACTERS + stages.longestAddedToken;
  }

  private idsWithRun(char: number, length: number): string {
    const text = `a${String.fromCodePoint(char).repeat(length)}a`;
    const { tokens } = this.stages.run(this.probe.read(text, 0, text.length), new TokenList(0, 0), 8);
    return tokens.length < 8 ? tokens.map(({ id }) => id).join() : `many ${length}`;
  }

  /** The stages themselves tell whether a run's length matters. */
  private findKind(char: number): number {
    const ids = this.idsWithRun(char, this.kept);
    const counts = this.stages.mayStartAddedToken(char) || ids !== this.idsWithRun(char, 4 * this.kept + 1);
    const vanishes = this.stages.normalized(String.fromCodePoint(char)) === '';
    const next = VANISHES + 1 + this.kindsByIds.size;
    const kind = counts || next > 255 ? COUNTS : getOrAdd(this.kindsByIds, ids, () => next);
    this.kinds[char] = vanishes ? VANISHES : kind;
    return this.kinds[char];
  }

  private kindOf(char: number): number {
    return this.kinds[char] || this.findKind(char);
  }

  /** Where a run of this kind ends, in units, and how many of its characters take two. */
  private runEnd(text: string, start: number, kind: number): { end: number; pairs: number } {
    const fits = (char: number): boolean => this.kindOf(char) === kind || this.kindOf(char) === VANISHES;
    // A regular expression passes over the run's usual characters several times as fast as a loop.
    const usual = new Set(charactersOf(text.slice(start, start + SAMPLED_UNITS)).filter(fits));
    const inOneUnit = [...usual].filter((char) => char < 0xfffd);
    const members = inOneUnit.map((char) => `\\u${char.toString(16).padStart(4, '0')}`);
    const others = new RegExp(`[^${members.join('')}]`, 'g');
    others.lastIndex = start;
    let end = others.exec(text)?.index ?? text.length;
    let pairs = 0;
    for (; end < text.length; end++) {
      const char = characterAt(text, end);
      const own = this.kinds[char] || this.findKind(char);
      if (own !== kind && own !== VANISHES) break;
      if (char <= 0xffff) continue;
      pairs++;
      end++;
    }
    return { end, pairs };
  }

  /** How many characters before `end` come after the last one of this kind. */
  private countAfterLast(text: string, end: number, kind: number): number {
    let at = end;
    for (let count = 0; ; count++) {
      at--;
      if (at > 0 && characterAt(text, at - 1) > 0xffff) at--;
      if (this.kindOf(characterAt(text, at)) === kind) return count;
    }
  }

  /** Fills `into` from unit `start` on, which is character number `first`. Returns false if it stopped at `most`. */
  read(text: string, start: number, first: number, most: number, into: AlignedText): boolean {
    into.reset();
    let origin = first;
    let runKind = COUNTS;
    let runLength = 0;
    let vanished = 0;
    let at = start;
    while (at < text.length && into.length < most) {
      const char = characterAt(text, at);
      const kind = this.kindOf(char);
      vanished = kind === VANISHES ? vanished + 1 : 0;
      if (kind !== VANISHES) {
        runLength = kind === runKind ? runLength + 1 : 1;
        runKind = kind;
      }
      if (kind === COUNTS || (kind === VANISHES ? vanished : runLength) <= this.kept) {
        into.push(char, origin++);
        at += char > 0xffff ? 2 : 1;
        continue;
      }
      // One character stands for the rest of the run, with the place of its last.
      const { end, pairs } = this.runEnd(text, at, kind);
      origin += end - at - pairs;
      into.push(char, origin - 1 - this.countAfterLast(text, end, kind));
      at = end;
    }
    return at >= text.length;
  }
}
