// Stand-ins for text in the languages that the data lacks. In a multilingual table, a word lies beside its translations.
import type { Tensor } from '../../tensor/tensor.js';
import { likeWordsOf } from './like-words.js';
import type { Sequence } from './text-batches.js';
import type { Words } from './words.js';

/** Translations are looked for: for so many words of the data, among so many others. */
const LOOKED_FOR = { words: 2500, among: 60_000, each: 32 };
/** The chances that a word stays, and that a piece of any other word takes its place, as endings and particles do. */
const CHANCES = { stays: 0.1, piece: 0.2 };
const COMMONEST_PIECES = 6000;

/** Translates word for word, into no one language. */
export class ForeignTexts {
  private readonly others: number[];
  private translations: Map<number, number[]> | undefined;

  constructor(
    private readonly words: Words,
    private readonly table: Tensor,
  ) {
    // Such a vocabulary has its commonest pieces first.
    this.others = words.vocabulary.filter((id) => words.counts[id] === 0).slice(0, LOOKED_FOR.among);
  }

  private wordFor(id: number, uniform: () => number): number {
    const { table, words, others } = this;
    this.translations ??= likeWordsOf(table, words.byCount.slice(0, LOOKED_FOR.words), others, LOOKED_FOR.each);
    const among = (ids: number[], most: number = ids.length): number => ids[Math.floor(uniform() * Math.min(most, ids.length))];
    const draw = uniform();
    if (draw < CHANCES.stays) return id;
    if (draw < CHANCES.stays + CHANCES.piece) return among(others, COMMONEST_PIECES);
    return among(this.translations.get(id) ?? others);
  }

  of(sequence: Sequence, uniform: () => number): Sequence {
    const ids = sequence.ids.slice();
    for (const at of sequence.body) ids[at] = this.wordFor(ids[at], uniform);
    return { ...sequence, ids };
  }
}
