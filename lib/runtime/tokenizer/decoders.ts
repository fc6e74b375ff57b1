// From tokens' texts back to a text. Each decoder changes the list, which is then joined.
import type { TokenizerPart } from '../format/operators.js';
import { charactersOf } from './aligned-text.js';
import { BYTE_CHARACTERS } from './byte-level.js';
import { makerOf, type Stage, textSetting } from './description.js';
import { patternOf } from './patterns.js';

/** One stage. */
export type Decoder = (tokens: string[]) => string[];

/** What WordPiece's decoder closes up, in this order. */
const CLOSED_UP: [string, string][] = [
  ...['.', '?', '!', ','].map((mark): [string, string] => [` ${mark}`, mark]),
  [" ' ", "'"],
  [" n't", "n't"],
  [" 'm", "'m"],
  [' do not', " don't"],
  ...["'s", "'ve", "'re"].map((ending): [string, string] => [` ${ending}`, ending]),
];

const utf8 = (bytes: number[], fatal: boolean = false): string =>
  new TextDecoder('utf-8', { fatal, ignoreBOM: true }).decode(Uint8Array.from(bytes));

function wordPieceDecoder(stage: Stage): Decoder {
  const prefix = textSetting(stage, 'prefix');
  const joined = (token: string): string =>
    token.startsWith(prefix) ? token.slice(prefix.length) : ` ${token}`;
  const closedUp = (token: string): string =>
    stage.cleanup ? CLOSED_UP.reduce((text, [from, to]) => text.replaceAll(from, to), token) : token;
  return (tokens) => tokens.map((token, at) => closedUp(at === 0 ? token : joined(token)));
}

function bytesOf(token: string): number[] {
  const bytes = charactersOf(token).map((char) => BYTE_CHARACTERS.indexOf(char));
  return bytes.includes(-1) ? [...new TextEncoder().encode(token)] : bytes;
}

function metaspaceDecoder(stage: Stage): Decoder {
  const mark = textSetting(stage, 'replacement');
  const wasAdded = stage.prepend_scheme !== 'never';
  return (tokens) => tokens.map((token, at) => token.replaceAll(mark, at === 0 && wasAdded ? '' : ' '));
}

/** Joins each run of tokens such as `<0xE2>`. */
function withBytesJoined(tokens: string[]): string[] {
  const result: string[] = [];
  const bytes: number[] = [];
  const endRun = (): void => {
    const run = bytes.splice(0);
    try {
      if (run.length > 0) result.push(utf8(run, true));
    } catch {
      result.push(...run.map(() => '\ufffd'));
    }
  };
  for (const token of tokens) {
    if (/^<0x[\da-fA-F]{2}>$/.test(token)) {
      bytes.push(parseInt(token.slice(3), 16));
    } else {
      endRun();
      result.push(token);
    }
  }
  endRun();
  return result;
}

function replaceDecoder(stage: Stage): Decoder {
  const pattern = patternOf(stage);
  const content = textSetting(stage, 'content');
  return (tokens) => tokens.map((token) => token.replace(pattern, () => content));
}

function stripDecoder(stage: Stage): Decoder {
  const content = textSetting(stage, 'content');
  const stripped = (token: string): string => {
    let text = token;
    for (let left = Number(stage.start); left > 0 && text.startsWith(content); left--) {
      text = text.slice(content.length);
    }
    for (let left = Number(stage.stop); left > 0 && text.endsWith(content); left--) {
      text = text.slice(0, -content.length);
    }
    return text;
  };
  return (tokens) => tokens.map(stripped);
}

const DECODERS: Record<TokenizerPart<'decoders'>, (stage: Stage) => Decoder> = {
  ByteFallback: () => withBytesJoined,
  ByteLevel: () => (tokens) => [utf8(tokens.flatMap(bytesOf))],
  Fuse: () => (tokens) => [tokens.join('')],
  Metaspace: metaspaceDecoder,
  Replace: replaceDecoder,
  Strip: stripDecoder,
  WordPiece: wordPieceDecoder,
};

/** All of a tokenizer's decoders as one. */
export function decoderOf(stages: Stage[] | undefined): (tokens: string[]) => string {
  if (!stages) return (tokens) => tokens.join(' ');
  const decoders = stages.map((stage) => makerOf(DECODERS, stage, 'decoder')(stage));
  return (tokens) => decoders.reduce((result, decode) => decode(result), tokens).join('');
}
