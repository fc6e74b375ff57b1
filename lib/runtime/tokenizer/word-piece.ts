import { charactersOf } from './aligned-text.js';
import type { ModelSettings } from './description.js';
import type { WordModel } from './token-list.js';
import { ROOT, type Vocabulary } from './vocabulary.js';

/** BERT's model: the longest known piece first. A word that cannot be spelt so is one unknown token. */
export function wordPiece(
  { unknownId, prefix, longestWord }: ModelSettings & { type: 'WordPiece' },
  vocabulary: Vocabulary,
): WordModel {
  const continuing = vocabulary.nodeOf(charactersOf(prefix));
  return (text, start, end, list) => {
    const { chars } = text;
    const before = list.tokens.length;
    let pieceStart = start;
    while (pieceStart < end && end - start <= longestWord) {
      let id = -1;
      let pieceEnd = pieceStart;
      let node = pieceStart === start ? ROOT : continuing;
      for (let at = pieceStart; at < end && node >= 0; at++) {
        node = vocabulary.child(node, chars[at]);
        if (vocabulary.idAt(node) < 0) continue;
        id = vocabulary.idAt(node);
        pieceEnd = at + 1;
      }
      if (id < 0) break;
      list.add(id, text, pieceStart, pieceEnd);
      pieceStart = pieceEnd;
    }
    if (pieceStart === end) return;
    list.tokens.length = before;
    list.add(unknownId, text, start, end);
  };
}
