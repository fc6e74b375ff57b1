// A megabyte of spaces gives the tokens that a few do, and a word of a megabyte is as unknown as one of a page.
// So the middle of such a run is skipped, and only what is left of the text is tokenized.
import { getOrAdd } from '../support/objects.js';
import { AlignedText, characterAt } from './aligned-text.js';
import type { Stages } from './stages.js';
import { TokenList } from './token-list.js';

/** Of a run, beside the length of the longest added token. */
const KEPT_CHARACTERS = 128;
/** The kind of a character that adds tokens however many there are already. */
const COUNTS = 1;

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
    const kind = counts ? COUNTS : getOrAdd(this.kindsByIds, ids, () => COUNTS + 1 + this.kindsByIds.size);
    this.kinds[char] = kind < 256 ? kind : COUNTS;
    return this.kinds[char];
  }

  /** Where a run of this kind ends, in units, and how many of its characters take two. */
  private runEnd(text: string, start: number, kind: number): { end: number; pairs: number } {
    const { kinds } = this;
    let end = start;
    let pairs = 0;
    while (end < text.length) {
      // No half of a pair has a kind, so this loop stops at each.
      while (end < text.length && kinds[text.charCodeAt(end)] === kind) end++;
      const char = characterAt(text, end);
      if (end === text.length || (kinds[char] || this.findKind(char)) !== kind) break;
      pairs += Number(char > 0xffff);
      end += char > 0xffff ? 2 : 1;
    }
    return { end, pairs };
  }

  /** Fills `into` from unit `start` on, which is character number `first`. Returns false if it stopped at `most`. */
  read(text: string, start: number, first: number, most: number, into: AlignedText): boolean {
    into.reset();
    let origin = first;
    let runKind = COUNTS;
    let runLength = 0;
    let at = start;
    while (at < text.length && into.length < most) {
      const char = characterAt(text, at);
      const kind = this.kinds[char] || this.findKind(char);
      runLength = kind === runKind ? runLength + 1 : 1;
      runKind = kind;
      if (kind === COUNTS || runLength <= this.kept) {
        into.push(char, origin++);
        at += char > 0xffff ? 2 : 1;
        continue;
      }
      // One character stands for the rest of the run, with the place of its last.
      const { end, pairs } = this.runEnd(text, at, kind);
      origin += end - at - pairs;
      into.push(char, origin - 1);
      at = end;
    }
    return at >= text.length;
  }
}
