// The tokenizers that transformers builds around a Unigram vocabulary: XLM-RoBERTa's and DeBERTa's.
import type { Config } from '../../format/config.js';
import { memberOf } from '../../support/errors.js';
import { isJsonObject, type Json, present, toList } from '../../support/objects.js';
import type { AddedToken } from '../description.js';
import { bertFrame, type Framing, robertaFrame } from './frames.js';
import { addedToken, type TokenizerSettings } from './settings.js';

/** What a Unigram tokenizer is made from. */
export interface SentencePieces {
  /** Each piece with its log-probability, by id. */
  pieces: [string, number][];
  /** Its normalization rules, in base64. */
  charsmap: string | undefined;
  /** Control symbols and the trainer's own, which are matched whole. */
  symbols: { piece: string; isControl: boolean }[];
}

/** Reads SentencePiece's own file. Every export has a tokenizer.json, so the runtime needs no such reader. */
export type PieceReader = (settings: TokenizerSettings) => SentencePieces;

/** A vocabulary, and what else its file says. */
export type Unigrams = Pick<SentencePieces, 'charsmap'> & { model: Config; symbols: AddedToken[] };

/** From tokenizer.json if there is one, or else from SentencePiece's own file. */
export function unigramsOf(settings: TokenizerSettings, stored: Config, readPieces?: PieceReader): Unigrams {
  if (isJsonObject(stored.model)) {
    const stages = toList(memberOf(stored.normalizer, 'normalizers') ?? stored.normalizer);
    const charsmap = stages
      .map((stage) => memberOf(stage, 'precompiled_charsmap'))
      .find((map) => typeof map === 'string');
    return { model: { ...stored.model, type: 'Unigram', byte_fallback: false }, charsmap, symbols: [] };
  }
  const { pieces, charsmap, symbols } = present(readPieces)(settings);
  const special = (role: string): [string, number] => [settings.token(role) ?? '', 0];
  // fairseq put four symbols where SentencePiece has three, and the mask last.
  const vocab =
    settings.kind === 'xlm-roberta'
      ? [...['bos', 'pad', 'eos', 'unk'].map(special), ...pieces.slice(3), special('mask')]
      : pieces;
  const unknown = vocab.findIndex(([piece]) => piece === settings.token('unk'));
  return {
    model: { type: 'Unigram', vocab, unk_id: Math.max(0, unknown), byte_fallback: false },
    charsmap,
    symbols: symbols.map(({ piece, isControl }) =>
      addedToken({ content: piece, normalized: false }, 0, isControl),
    ),
  };
}

const metaspace = (scheme: string): Json => ({
  type: 'Metaspace',
  replacement: '▁',
  prepend_scheme: scheme,
  split: true,
});
const precompiled = (charsmap: string): Json => ({ type: 'Precompiled', precompiled_charsmap: charsmap });
const replacing = (pattern: string): Json => ({ type: 'Replace', pattern: { Regex: pattern }, content: ' ' });

/** Words are split at any space before they are marked. */
export function xlmRobertaStages(
  { values }: TokenizerSettings,
  { charsmap }: Unigrams,
  framing: Framing,
): Config {
  const marking = metaspace(values.add_prefix_space === false ? 'never' : 'always');
  return {
    normalizer: charsmap === undefined ? null : precompiled(charsmap),
    pre_tokenizer: { type: 'Sequence', pretokenizers: [{ type: 'WhitespaceSplit' }, marking] },
    post_processor: robertaFrame(framing, false, false),
    decoder: marking,
  };
}

/** Runs of spaces become one, and a text is framed as BERT's is. */
export function debertaStages(
  { values }: TokenizerSettings,
  { charsmap }: Unigrams,
  framing: Framing,
): Config {
  const marking = metaspace(values.add_prefix_space === false ? 'first' : 'always');
  const trimming = { type: 'Strip', strip_left: false, strip_right: true };
  const cleaning =
    charsmap === undefined
      ? [replacing('\\s{2,}|[\\n\\r\\t]'), { type: 'NFC' }, trimming]
      : [precompiled(charsmap), trimming, replacing(' {2,}')];
  const lowering = values.do_lower_case === true ? [{ type: 'Lowercase' }] : [];
  const splitting = values.split_by_punct === true ? [{ type: 'Punctuation', behavior: 'Isolated' }] : [];
  return {
    normalizer: { type: 'Sequence', normalizers: [...lowering, ...cleaning] },
    pre_tokenizer: { type: 'Sequence', pretokenizers: [...splitting, marking] },
    post_processor: bertFrame(framing),
    decoder: marking,
  };
}
