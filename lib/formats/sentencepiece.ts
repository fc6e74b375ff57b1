// A SentencePiece `.model` file: a protocol buffer, of which three fields matter here.
import { InputError, messageOf } from '../common/errors.js';
import { fieldsOf } from '../common/protobuf.js';
import type { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import type { SentencePieces } from '../runtime/tokenizer/folder/unigram-stages.js';

const UNIGRAM = 1;

const messageIn = (value: Buffer | number | undefined): Map<number, Buffer | number> =>
  new Map(Buffer.isBuffer(value) ? fieldsOf(value) : []);

function parse(file: Buffer): SentencePieces {
  const fields = fieldsOf(file);
  const [trainer, normalizer] = [2, 3].map((number) =>
    messageIn(fields.find(([own]) => own === number)?.[1]),
  );
  if ((trainer.get(3) ?? UNIGRAM) !== UNIGRAM) throw new RangeError('it is no Unigram model');
  const entries = fields.filter(([number]) => number === 1).map(([, value]) => messageIn(value));
  if (entries.length === 0) throw new RangeError('it has no pieces');
  const charsmap = normalizer.get(2);
  const control = 3;
  const userDefined = 4;
  return {
    pieces: entries.map((entry) => [String(entry.get(1)), Number(entry.get(2) ?? 0)]),
    charsmap: Buffer.isBuffer(charsmap) && charsmap.length > 0 ? charsmap.toString('base64') : undefined,
    symbols: entries
      .filter((entry) => entry.get(3) === control || entry.get(3) === userDefined)
      .map((entry) => ({ piece: String(entry.get(1)), isControl: entry.get(3) === control })),
  };
}

/** The pieces of a tokenizer that has no tokenizer.json. */
export function readSentencePieces(settings: TokenizerSettings): SentencePieces {
  const { name, contents } = settings.sentencePieceFile();
  try {
    return parse(Buffer.from(contents));
  } catch (error) {
    throw new InputError(
      `Cannot read ${name}: ${messageOf(error)}. Copy it again, or add the model's tokenizer.json.`,
    );
  }
}
