// Batches of token ids to distil on: the data, and variations on it that a teacher can answer as well.
import { quickUniform, range, sum } from '../../common/numbers.js';
import { getOrAdd } from '../../common/objects.js';
import type { TokenSequence } from '../../runtime/engine/batches.js';
import { PROMPT_MARK, type Token } from '../../runtime/tokenizer/token.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { ForeignTexts } from './foreign-texts.js';
import type { Words } from './words.js';

/** Has many divisors. With no padding and one number of rows, each product is planned once. */
const BATCH_TOKENS = 720;
/** The chances that a text stays as it is, that a stretch of it comes from another, and that any word is replaced. */
const CHANCES = { unchanged: 0.15, splice: 0.7, wordOfData: 0.06, wordOfVocabulary: 0.06 };

/** The chance that a multilingual model is shown a text in another language. */
const FOREIGN_CHANCE = 0.65;

/** A tokenized text. `body` has the positions of its own tokens, which are no special ones and no prompt's. */
export interface Sequence {
  ids: Int32Array;
  types: Uint8Array;
  mask: Uint8Array;
  body: Int32Array;
}

/** The same as the runtime takes it. */
export function tokensOf({ ids, types, mask }: Sequence): TokenSequence {
  return range(ids.length).map((at) => ({
    id: ids[at],
    typeId: types[at],
    sequence: mask[at] === PROMPT_MARK ? PROMPT_MARK : 0,
  }));
}

/** The same in less memory. */
export function sequenceOf(tokens: readonly Token[]): Sequence {
  return {
    ids: Int32Array.from(tokens, ({ id }) => id),
    types: Uint8Array.from(tokens, ({ typeId }) => typeId),
    mask: Uint8Array.from(tokens, ({ sequence }) => (sequence === PROMPT_MARK ? PROMPT_MARK : 1)),
    body: Int32Array.from(
      range(tokens.length).filter((at) => tokens[at].sequence === 0 || tokens[at].sequence === 1),
    ),
  };
}

/** The greatest length up to this one that fills a batch, or nearly. */
function batchLengthFor(length: number): number {
  if (length >= 256) return length - (length % 64);
  return range(length + 1).findLast((shorter) => BATCH_TOKENS % shorter === 0) ?? length;
}

/** Draws batches in which all texts have one length. */
export class TextBatches {
  readonly perEpoch: number;
  private readonly byLength = new Map<number, Sequence[]>();
  /** A length for each token of the data, in steps, so that lengths are drawn by their share of the work. */
  private lengths: number[] = [];
  private readonly withWords: Sequence[];
  /** Words that the data lacks must go on working too. */
  private readonly vocabulary: number[];

  constructor(
    private readonly sequences: Sequence[],
    words: Words,
    private readonly foreign: ForeignTexts | undefined,
    private readonly seed: number,
  ) {
    this.withWords = sequences.filter(({ body }) => body.length > 0);
    this.perEpoch = Math.ceil(sum(sequences.map(({ ids }) => ids.length)) / BATCH_TOKENS);
    this.vocabulary = words.vocabulary;
    this.emphasize(sequences.map(() => 1));
  }

  /** A text of weight 3 is drawn three times as often as one of weight 1. */
  emphasize(weights: readonly number[]): void {
    this.byLength.clear();
    for (const [at, sequence] of this.sequences.entries()) {
      if (sequence.body.length === 0) continue;
      const own = getOrAdd(this.byLength, batchLengthFor(sequence.ids.length), () => []);
      own.push(...range(Math.round(weights[at])).map(() => sequence));
    }
    this.lengths = [...this.byLength].flatMap(([length, own]) =>
      range(Math.ceil((length * own.length) / 64)).map(() => length),
    );
  }

  private varied(sequence: Sequence, uniform: () => number): Int32Array {
    const { ids, body } = sequence;
    if (this.foreign && uniform() < FOREIGN_CHANCE) return this.foreign.idsLike(sequence, uniform);
    if (uniform() < CHANCES.unchanged) return ids;
    const below = (count: number): number => Math.floor(uniform() * count);
    const anyText = (): Sequence => this.withWords[below(this.withWords.length)];
    const changed = ids.slice();
    if (uniform() < CHANCES.splice) {
      const other = anyText();
      const length = 1 + below(Math.min(other.body.length, Math.ceil(0.6 * body.length)));
      const [to, from] = [body, other.body].map((own) => below(own.length - length + 1));
      for (const step of range(length)) changed[body[to + step]] = other.ids[other.body[from + step]];
    }
    for (const at of body) {
      const draw = uniform();
      if (draw < CHANCES.wordOfVocabulary) {
        changed[at] = this.vocabulary[below(this.vocabulary.length)];
      } else if (draw < CHANCES.wordOfVocabulary + CHANCES.wordOfData) {
        const other = anyText();
        changed[at] = other.ids[other.body[below(other.body.length)]];
      }
    }
    return changed;
  }

  /** Of a text that has more than `longest` tokens, it takes a piece. */
  at(index: number, longest: number = Infinity): Record<string, Tensor> {
    const uniform = quickUniform(this.seed, index);
    const pick = <Item>(items: readonly Item[]): Item => items[Math.floor(uniform() * items.length)];
    const drawn = pick(this.lengths);
    const length = Math.min(drawn, longest);
    const texts = range(Math.max(1, Math.round(BATCH_TOKENS / length))).map(() => {
      const sequence = pick(this.byLength.get(drawn) ?? []);
      const { body, types, mask } = sequence;
      const excess = sequence.ids.length - length;
      const first = Math.floor(uniform() * Math.max(0, body.length - excess + 1));
      const dropped = new Set(body.subarray(first, first + excess));
      const kept = range(sequence.ids.length).filter((at) => !dropped.has(at));
      return [this.varied(sequence, uniform), mask, types].map((values) =>
        kept.slice(0, length).map((at) => values[at]),
      );
    });
    const [ids, mask, types] = range(3).map((kind) =>
      tensor(
        texts.map((text) => text[kind]),
        { dtype: 'int64' },
      ),
    );
    return { input_ids: ids, attention_mask: mask, token_type_ids: types };
  }
}
