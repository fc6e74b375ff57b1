// SentencePiece's model: the pieces whose scores add up to the most, by Viterbi's algorithm (Kudo, 2018).
import type { ModelSettings } from './description.js';
import { bytesAsIds, type WordModel } from './token-list.js';
import { ROOT, type Vocabulary } from './vocabulary.js';

const USUAL_LENGTH = 4096;

/** For each position in a word, the best way to spell it up to there: its score, and its last piece. */
class Lattice {
  readonly scores: Float64Array;
  readonly starts: Int32Array;
  readonly ids: Int32Array;

  constructor(length: number) {
    this.scores = new Float64Array(length + 1);
    this.starts = new Int32Array(length + 1);
    this.ids = new Int32Array(length + 1);
  }

  clear(length: number): void {
    for (let at = 1; at <= length; at++) this.starts[at] = -1;
  }

  /** Of equal scores, the first stays. */
  offer(id: number, start: number, end: number, score: number): void {
    const total = this.scores[start] + score;
    if (this.starts[end] >= 0 && !(total > this.scores[end])) return;
    this.scores[end] = total;
    this.starts[end] = start;
    this.ids[end] = id;
  }
}

/** The model for these scores. */
export function unigram(
  { unknownId, unknownScore, fallsBackToBytes }: ModelSettings & { type: 'Unigram' },
  vocabulary: Vocabulary,
  scores: Float64Array,
): WordModel {
  const usual = new Lattice(USUAL_LENGTH);
  const byteIds = fallsBackToBytes ? vocabulary.byteIds() : undefined;

  const fill = (lattice: Lattice, chars: Int32Array, first: number, length: number): void => {
    lattice.clear(length);
    for (let start = 0; start < length; start++) {
      let node = vocabulary.child(ROOT, chars[first + start]);
      if (vocabulary.idAt(node) < 0) lattice.offer(unknownId, start, start + 1, unknownScore);
      for (let end = start + 1; node >= 0; end++) {
        const id = vocabulary.idAt(node);
        if (id >= 0) lattice.offer(id, start, end, scores[id]);
        node = end < length ? vocabulary.child(node, chars[first + end]) : -1;
      }
    }
  };

  return (text, first, last, list) => {
    const length = last - first;
    const lattice = length <= USUAL_LENGTH ? usual : new Lattice(length);
    fill(lattice, text.chars, first, length);
    const { starts, ids } = lattice;
    const ends: number[] = [];
    for (let end = length; end > 0; end = starts[end]) {
      // A run of unknown characters is one token.
      const continuesUnknown =
        ids[end] === unknownId && ends.length > 0 && ids[ends[ends.length - 1]] === unknownId;
      if (!continuesUnknown) ends.push(end);
    }
    let start = first;
    for (let piece = ends.length - 1; piece >= 0; piece--) {
      const id = ids[ends[piece]];
      const end = first + ends[piece];
      const isUnspelt = id === unknownId && vocabulary.idAt(vocabulary.nodeOf(text.chars, start, end)) < 0;
      const bytes = byteIds && isUnspelt ? bytesAsIds(text, start, end, byteIds) : undefined;
      if (bytes) for (const byteId of bytes) list.add(byteId, text, start, end);
      else list.add(id, text, start, end);
      start = end;
    }
  };
}
