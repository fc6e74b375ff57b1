// Text in the languages that the data lacks, for a multilingual model to train on and to be checked with.
import { range } from '../../common/numbers.js';
import type { Tokenizer } from '../../data/tokenizer.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import type { Tensor } from '../../tensor/tensor.js';
import { FOREIGN_SENTENCES } from './foreign-sentences.js';
import { likeWordsOf } from './like-words.js';
import type { Sequence } from './text-batches.js';
import type { Words } from './words.js';

/** Every so many-th sentence of a language only checks. */
const HELD_OUT_EVERY = 4;
/** Such a vocabulary has its commonest pieces first. Like words are looked for among so many of them. */
const LIKE_WORDS = { among: 60_000, each: 48 };
/** For each word: the chances that it comes from another sentence, and that a like word, or any, takes its place. */
const CHANCES = { jump: 0.15, alike: 0.3, any: 0.08 };
const LONGEST_SENTENCE = 64;

/** Makes new texts of a few sentences in each language. */
export class ForeignTexts {
  private readonly common: number[];
  private likeWords: Map<number, number[]> | undefined;

  private constructor(
    /** By language and by sentence, the ids of its own tokens. */
    private readonly languages: number[][][],
    readonly heldOut: Token[][],
    words: Words,
    private readonly table: Tensor,
  ) {
    this.common = words.vocabulary.slice(0, LIKE_WORDS.among);
  }

  static async open(tokenizer: Tokenizer, words: Words, table: Tensor): Promise<ForeignTexts> {
    const encode = (text: string): Promise<Token[]> =>
      tokenizer.encode(text, { maxLength: LONGEST_SENTENCE });
    const all = await Promise.all(
      Object.values(FOREIGN_SENTENCES).map((texts) => Promise.all(texts.map(encode))),
    );
    const idsIn = (tokens: Token[]): number[] =>
      tokens.flatMap(({ id, sequence }) => (sequence === 0 ? id : []));
    const languages = all.map((own) => own.filter((_, at) => at % HELD_OUT_EVERY !== 1).map(idsIn));
    const heldOut = all.flatMap((own) => own.filter((_, at) => at % HELD_OUT_EVERY === 1));
    return new ForeignTexts(languages, heldOut, words, table);
  }

  /** The same frame of special tokens, filled with words of one language. */
  idsLike({ ids, body }: Sequence, uniform: () => number): Int32Array {
    const { languages, table, common } = this;
    this.likeWords ??= likeWordsOf(table, [...new Set(languages.flat(2))], common, LIKE_WORDS.each);
    const pick = <Item>(items: readonly Item[]): Item => items[Math.floor(uniform() * items.length)];
    const sentences = pick(languages);
    const changed = ids.slice();
    let left = [...pick(sentences)];
    for (const at of body) {
      if (left.length === 0 || uniform() < CHANCES.jump) {
        const next = pick(sentences);
        left = next.slice(left.length === 0 ? 0 : pick(range(next.length)));
      }
      const id = left.shift() ?? pick(common);
      const draw = uniform();
      if (draw < CHANCES.any) changed[at] = pick(common);
      else if (draw < CHANCES.any + CHANCES.alike) changed[at] = pick(this.likeWords.get(id) ?? common);
      else changed[at] = id;
    }
    return changed;
  }
}
