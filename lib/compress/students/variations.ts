// New texts made of the data's, for a teacher to answer. A tiny student knows only what it has been shown.
import { quickUniform, range } from '../../common/numbers.js';
import type { Tensor } from '../../tensor/tensor.js';
import { likeWordsOf } from '../data/like-words.js';
import type { Sequence } from '../data/text-batches.js';
import type { Words } from '../data/words.js';

/** The chances that a text is cut to a part of itself, and that a stretch of another is put into it. */
const OF_TEXT = { crop: 0.3, splice: 0.4 };
/** The chances that a word is dropped; or replaced by a like word, by a word of the data, or by any. */
const OF_WORD = { drop: 0.1, alike: 0.12, ofData: 0.04, any: 0.02 };
/** Like words are looked for: for so many words of the data, among so many of the vocabulary. */
const ALIKE = { words: 3000, among: 32_768, each: 12 };

/** Makes one variation after another. */
export class Variations {
  readonly uniform: () => number;
  private readonly likeWords: Map<number, number[]>;
  private readonly sources: Sequence[];

  constructor(
    sequences: readonly Sequence[],
    private readonly words: Words,
    table: Tensor,
    seed: number,
  ) {
    this.uniform = quickUniform(seed);
    this.likeWords = likeWordsOf(
      table,
      words.byCount.slice(0, ALIKE.words),
      words.vocabulary.slice(0, ALIKE.among),
      ALIKE.each,
    );
    this.sources = sequences.filter(({ body }) => body.length > 0);
  }

  pick<Item>(items: ArrayLike<Item>): Item {
    return items[Math.floor(this.uniform() * items.length)];
  }

  /** A stretch with from `least` to `most` of the words. */
  private stretchOf(ids: number[], least: number, most: number): number[] {
    const length = Math.ceil(ids.length * (least + (most - least) * this.uniform()));
    const start = Math.floor(this.uniform() * (ids.length - length + 1));
    return ids.slice(start, start + length);
  }

  private anyText(): number[] {
    const { ids, body } = this.pick(this.sources);
    return Array.from(body, (at) => ids[at]);
  }

  private changedWord(id: number): number[] {
    const draw = this.uniform();
    const { drop, alike, ofData, any } = OF_WORD;
    if (draw < drop) return [];
    if (draw < drop + alike) return [this.pick(this.likeWords.get(id) ?? [id])];
    if (draw < drop + alike + ofData) return [this.pick(this.anyText())];
    return [draw < drop + alike + ofData + any ? this.pick(this.words.vocabulary) : id];
  }

  /** Never empty, and never much longer than it was. */
  private changedText(own: number[], longest: number): number[] {
    let ids = this.uniform() < OF_TEXT.crop ? this.stretchOf(own, 0.3, 0.9) : own;
    if (this.uniform() < OF_TEXT.splice) {
      const start = Math.floor(this.uniform() * (ids.length + 1));
      const replaced = Math.floor(0.5 * this.uniform() * ids.length);
      ids = ids.toSpliced(start, replaced, ...this.stretchOf(this.anyText(), 0.1, 0.6));
    }
    const changed = ids.flatMap((id) => this.changedWord(id)).slice(0, longest);
    return changed.length > 0 ? changed : own;
  }

  /** Each of its texts changed, within the same special tokens and prompt, and with at most `mostTokens`. */
  of({ ids, types, mask, body }: Sequence, mostTokens: number): Sequence {
    const made = { ids: [] as number[], types: [] as number[], mask: [] as number[], body: [] as number[] };
    const isBody = new Set(body);
    let room = mostTokens - ids.length;
    for (let start = 0, end = 1; start < ids.length; start = end++) {
      while (isBody.has(start) && isBody.has(end)) end++;
      const own = [...ids.subarray(start, end)];
      const changed = isBody.has(start) ? this.changedText(own, own.length + room) : own;
      room -= changed.length - own.length;
      if (isBody.has(start)) made.body.push(...range(changed.length).map((at) => made.ids.length + at));
      made.ids.push(...changed);
      made.types.push(...changed.map(() => types[start]));
      made.mask.push(...changed.map(() => mask[start]));
    }
    return {
      ids: Int32Array.from(made.ids),
      types: Uint8Array.from(made.types),
      mask: Uint8Array.from(made.mask),
      body: Int32Array.from(made.body),
    };
  }
}
