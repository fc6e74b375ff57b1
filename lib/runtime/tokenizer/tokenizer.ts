import { range } from '../support/numbers.js';
import { decoderOf } from './decoders.js';
import { type AddedToken, type FramePart, type StoredTokenizer, UnsupportedPart } from './description.js';
import { Stages } from './stages.js';
import { TextReader } from './text-reader.js';
import { checkTexts, type EncodeOptions, type TextTokenizer, type Token } from './token.js';
import { noRoomIn, sharesOfRoom } from './truncation.js';
import { Vocabulary } from './vocabulary.js';

/** Two texts that both have so many tokens count as equally long. */
const MOST_COMPARED = 8192;

const asItIs = (text: string): string => text;

/** The special tokens around one text or two, and what follows from them. */
interface Frame {
  parts: FramePart[];
  specialCount: number;
  /** By sequence. */
  typeIds: number[];
}

function frameOf(parts: FramePart[], texts: number): Frame {
  const places = parts.filter((part) => 'sequence' in part).sort((a, b) => a.sequence - b.sequence);
  if (String(places.map(({ sequence }) => sequence)) !== String(range(texts))) {
    throw new UnsupportedPart('a template that does not hold each text once');
  }
  return { parts, specialCount: parts.length - texts, typeIds: places.map(({ typeId }) => typeId) };
}

function framed({ parts }: Frame, texts: Token[][]): Token[] {
  const tokens: Token[] = [];
  for (const part of parts) {
    if ('sequence' in part) for (const token of texts[part.sequence]) tokens.push(token);
    else tokens.push({ id: part.id, typeId: part.typeId, sequence: null, start: 0, end: 0 });
  }
  return tokens;
}

/** WordPiece, Unigram and BPE, with the ids and offsets that Hugging Face's tokenizers give. */
export class RuntimeTokenizer implements TextTokenizer {
  readonly padId: number;
  readonly maskId: number | undefined;
  readonly unknownId: number | undefined;
  readonly marksSpaces: boolean;
  readonly subwordPrefix: string | undefined;
  readonly vocabSize: number;
  private readonly vocabulary: Vocabulary;
  private readonly stages: Stages;
  private readonly reader: TextReader;
  private readonly single: Frame;
  private readonly pair: Frame;
  private readonly truncatesLeft: boolean;
  private readonly addedTokens: Map<number, AddedToken>;
  private readonly joinTokens: (tokens: string[]) => string;

  /** Throws an `UnsupportedPart` for what it has no code for. */
  constructor(stored: StoredTokenizer) {
    const { traits, frames, addedTokens, decoders, truncatesLeft, vocabSize } = stored.description;
    this.padId = traits.padId;
    this.maskId = traits.maskId;
    this.unknownId = traits.unknownId;
    this.marksSpaces = traits.marksSpaces;
    this.subwordPrefix = traits.subwordPrefix;
    this.vocabSize = vocabSize;
    this.vocabulary = new Vocabulary(stored.tables);
    this.stages = new Stages(stored, this.vocabulary);
    this.reader = new TextReader(this.stages);
    this.single = frameOf(frames.single, 1);
    this.pair = frameOf(frames.pair, 2);
    this.truncatesLeft = truncatesLeft;
    this.addedTokens = new Map(addedTokens.map((token) => [token.id, token]));
    this.joinTokens = decoderOf(decoders);
  }

  idToToken(id: number): string | undefined {
    const added = this.addedTokens.get(id);
    if (!added) return this.vocabulary.tokenOf(id);
    return added.normalized ? this.stages.normalized(added.content) : added.content;
  }

  encode(
    text: string,
    { pair, maxLength = Infinity, prepare = asItIs, keepsEnd = this.truncatesLeft }: EncodeOptions = {},
  ): Token[] {
    checkTexts(text, pair);
    const texts = typeof pair === 'string' ? [text, pair] : [text];
    const frame = texts.length === 1 ? this.single : this.pair;
    const room = Math.floor(maxLength) - frame.specialCount;
    const read = (count: number): Token[][] =>
      texts.map((own, sequence) =>
        this.reader.read(own, {
          count,
          fromEnd: keepsEnd,
          sequence,
          typeId: frame.typeIds[sequence],
          prepare: sequence === 0 ? prepare : asItIs,
        }),
      );
    if (!(room >= 1)) {
      if (room !== 0 || read(1).flat().length > 0) throw noRoomIn(maxLength);
      return framed(frame, [[], []]);
    }

    let found = read(room);
    if (found.length === 1) return framed(frame, found);
    // Only the shorter text has to be read to its end, to tell which gets an odd token.
    for (
      let count = room;
      room % 2 === 1 && count < MOST_COMPARED && found.every(({ length }) => length === count);
      found = read(count)
    ) {
      count *= 4;
    }
    const shares = sharesOfRoom(found[0].length, found[1].length, room);
    const cut = (tokens: Token[], at: number): Token[] =>
      keepsEnd ? tokens.slice(Math.max(0, tokens.length - shares[at])) : tokens.slice(0, shares[at]);
    return framed(frame, found.map(cut));
  }

  decode(ids: readonly number[]): string {
    const isSpecial = (id: number): boolean => {
      const added = this.addedTokens.get(id);
      return added?.special === true && this.idToToken(id) === added.content;
    };
    return this.joinTokens(ids.filter((id) => !isSpecial(id)).flatMap((id) => this.idToToken(id) ?? []));
  }
}
