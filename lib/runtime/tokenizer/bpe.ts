import { present } from '../support/objects.js';
import { type AlignedText, utf8Length } from './aligned-text.js';
import type { ModelSettings } from './description.js';
import { Merges } from './merges.js';
import { bytesAsIds, type TokenList, type WordModel } from './token-list.js';
import { ROOT, type Vocabulary } from './vocabulary.js';

/** A word's first tokens, each with the bytes of UTF-8 that it stands for. */
interface Symbols {
  ids: number[];
  widths: number[];
}

/** Offsets count bytes, so a character that has no token, and is dropped, shifts those after it. */
function addMerged({ ids, widths }: Symbols, text: AlignedText, start: number, list: TokenList): void {
  let at = start;
  let bytesBefore = 0;
  const characterWith = (byte: number): number => {
    for (; bytesBefore + utf8Length(text.chars[at]) <= byte; at++) bytesBefore += utf8Length(text.chars[at]);
    return at;
  };
  let byte = 0;
  for (let symbol = 0; symbol < ids.length;) {
    const id = ids[symbol];
    const first = characterWith(byte);
    do byte += widths[symbol++];
    while (symbol < ids.length && ids[symbol] < 0);
    list.add(id, text, first, characterWith(byte - 1) + 1);
  }
}

/** The model that merges pairs. */
export function bpe(
  { unknownId, fusesUnknown, fallsBackToBytes, prefersWholeWords }: ModelSettings & { type: 'BPE' },
  vocabulary: Vocabulary,
  triples: Int32Array,
): WordModel {
  const merges = new Merges(triples);
  const byteIds = fallsBackToBytes ? vocabulary.byteIds() : undefined;

  const symbolsOf = (text: AlignedText, start: number, end: number): Symbols => {
    const ids: number[] = [];
    const widths: number[] = [];
    let followsUnknown = false;
    for (let at = start; at < end; at++) {
      const width = utf8Length(text.chars[at]);
      const id = vocabulary.idAt(vocabulary.child(ROOT, text.chars[at]));
      const bytes = id < 0 && byteIds ? bytesAsIds(text, at, at + 1, byteIds) : undefined;
      const isUnknown = id < 0 && !bytes;
      if (bytes) {
        ids.push(...bytes);
        widths.push(...bytes.map(() => 1));
      } else if (isUnknown && followsUnknown && fusesUnknown) {
        widths[widths.length - 1] += width;
      } else if (!isUnknown || unknownId !== undefined) {
        ids.push(isUnknown ? present(unknownId) : id);
        widths.push(width);
      }
      followsUnknown = isUnknown && unknownId !== undefined;
    }
    return { ids, widths };
  };

  return (text, start, end, list) => {
    const whole = prefersWholeWords ? vocabulary.idAt(vocabulary.nodeOf(text.chars, start, end)) : -1;
    if (whole >= 0) return list.add(whole, text, start, end);
    const symbols = symbolsOf(text, start, end);
    merges.apply(symbols.ids);
    addMerged(symbols, text, start, list);
  };
}
