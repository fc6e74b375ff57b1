// The vocabulary, as the data uses it.
import { range } from '../../common/numbers.js';
import type { Tokenizer } from '../../data/tokenizer.js';
import type { Sequence } from './text-batches.js';

/** A larger vocabulary is one of many languages, or has words of many. */
const MULTILINGUAL_SIZE = 100_000;
/** The share of a table's rows that stay finer than its codes. A tiny student's are short, and are what it has learnt. */
const COMMON_SHARE = { usual: 1 / 12, tiny: 1 / 5, multilingual: 1 / 5 };
const MOST_COMMON_OF_TINY = 6000;

/** Which tokens are words, and how often the data has each. */
export class Words {
  /** By id, special tokens included. */
  readonly counts: Int32Array;
  /** The ids of all that are no special tokens. */
  readonly vocabulary: number[];
  /** The ids that the data has, the commonest first. */
  readonly byCount: number[];
  readonly unknownId: number | undefined;

  constructor(sequences: readonly Sequence[], tokenizer: Tokenizer, tableRows: number) {
    const counts = new Int32Array(tableRows);
    for (const { ids } of sequences) for (const id of ids) counts[id]++;
    this.counts = counts;
    this.unknownId = tokenizer.unknownId;
    this.vocabulary = range(Math.min(tableRows, tokenizer.vocabSize)).filter(
      (id) => !/^(\[.+\]|<.+>|)$/.test(tokenizer.idToToken(id) ?? ''),
    );
    this.byCount = range(tableRows)
      .filter((id) => counts[id] > 0)
      .sort((a, b) => counts[b] - counts[a]);
  }

  get isMultilingual(): boolean {
    return this.counts.length > MULTILINGUAL_SIZE;
  }

  /** The rows that a coded table keeps finer. Other languages' commonest words have the lowest ids. */
  common(isTiny: boolean): number[] {
    const rows = this.counts.length;
    if (isTiny) return this.byCount.slice(0, Math.min(MOST_COMMON_OF_TINY, COMMON_SHARE.tiny * rows));
    const ofData = this.byCount.slice(0, COMMON_SHARE.usual * rows);
    if (!this.isMultilingual) return ofData;
    return [...new Set([...ofData, ...this.vocabulary])].slice(0, COMMON_SHARE.multilingual * rows);
  }
}
