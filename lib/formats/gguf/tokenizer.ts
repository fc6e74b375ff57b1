// Between a model's tokenizer files and GGUF's `tokenizer.*` keys.
import { z } from 'zod';
import { InputError, memberOf, printable } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { isJsonObject, type Json, mapKeys, toList } from '../../common/objects.js';
import type { Provenance } from '../../nn/provenance.js';
import { validate } from '../../recipe/settings.js';
import type { AddedToken } from '../../runtime/tokenizer/description.js';
import { tokenizerDefinition } from '../../runtime/tokenizer/folder/definition.js';
import { addedToken, TokenizerSettings } from '../../runtime/tokenizer/folder/settings.js';
import { chatTemplateOf } from '../chat-template.js';
import { readSentencePieces } from '../sentencepiece.js';
import { endTokensOf, GENERATION_FILE } from '../tokenizer-files.js';
import type { GgufValue, TypedValue } from './types.js';
import { nameOfSplitter, OTHER_NAMES, SKIPS_MERGES, WORD_SPLITTERS } from './word-splitters.js';

const KINDS = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 };
/** A role's name in tokenizer_config.json, and in GGUF. */
const ROLES = { bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding' };
/** The keys for the end tokens beside `eos`. */
const OTHER_ENDS = ['eot', 'eom'];
const SPACE = '▁';
const PREFIX = 'tokenizer.ggml.';

/** llama.cpp joins SentencePiece's pieces by their scores, so an earlier merge must make a piece with a higher one. */
function scoresOf(tokens: string[], merges: string[][]): number[] {
  const ranks = new Map(merges.map((pair, rank) => [pair.join(''), rank] as const).reverse());
  return tokens.map((token) => -(ranks.get(token) ?? merges.length));
}

/** The inverse: every way to make a piece of two, best piece first. */
function mergesOf(tokens: string[], scores: number[]): string[][] {
  const known = new Set(tokens);
  const cutsOf = (token: string): string[][] =>
    range(token.length)
      .map((at) => [token.slice(0, at), token.slice(at)])
      .filter((pair) => pair[0] !== '' && pair.every((part) => known.has(part)));
  return range(tokens.length)
    .sort((a, b) => scores[b] - scores[a])
    .flatMap((id) => cutsOf(tokens[id]));
}

/** The special tokens that a post-processor puts before and after a text. */
function frameOf(processor: unknown): unknown[] {
  const steps = toList(memberOf(processor, 'processors') ?? processor);
  const template = toList(steps.map((step) => memberOf(step, 'single')).find(Boolean) ?? []);
  return [template.at(0), template.at(-1)].map((piece) => memberOf(memberOf(piece, 'SpecialToken'), 'id'));
}

/** GGUF's keys for a model's tokenizer, chat template and end tokens. The list is padded to the table's `rows`. */
export function tokenizerMetadata(
  provenance: Provenance,
  rows: number,
  location: string,
): { metadata: Record<string, TypedValue>; notes: string[] } {
  const settings = new TokenizerSettings(provenance.files, provenance.config ?? {}, location);
  const definition = tokenizerDefinition(settings, readSentencePieces);
  const model = isJsonObject(definition.model) ? definition.model : {};
  const usesPieces = model.byte_fallback === true;
  const splitter = usesPieces
    ? 'default'
    : nameOfSplitter(definition.pre_tokenizer, model.ignore_merges === true);
  if (!Array.isArray(model.merges) || splitter === undefined) {
    throw new InputError(
      `llama.cpp would tokenize text otherwise than ${location} does. GGUF can be written for SentencePiece's BPE, and for byte-level BPE that splits words as one of these: ${Object.keys(WORD_SPLITTERS).join(', ')}.`,
    );
  }
  const added = new Map((definition.added_tokens as AddedToken[]).map((token) => [token.id, token]));
  const texts = new Map(Object.entries(model.vocab ?? {}).map(([text, id]) => [Number(id), text]));
  for (const { id, content } of added.values()) texts.set(id, content);
  const tokens = range(rows).map((id) => texts.get(id) ?? `[PAD${id}]`);
  const kindOf = (id: number): number => {
    if (!texts.has(id)) return KINDS.unused;
    if (usesPieces && tokens[id] === model.unk_token) return KINDS.unknown;
    if (usesPieces && /^<0x[0-9A-F]{2}>$/.test(tokens[id])) return KINDS.byte;
    if (!added.has(id)) return KINDS.normal;
    if (added.get(id)?.special) return KINDS.control;
    // llama.cpp turns the mark back into a space in normal tokens only.
    return usesPieces && tokens[id].includes(SPACE) ? KINDS.normal : KINDS.userDefined;
  };
  const idOf = (token: unknown): number | undefined =>
    typeof token === 'string' && tokens.includes(token) ? tokens.indexOf(token) : undefined;
  const merges = model.merges.map((pair) =>
    typeof pair === 'string' ? pair.split(' ') : (pair as string[]),
  );
  const [opening, closing] = frameOf(definition.post_processor);
  const ends = [...new Set([idOf(settings.token('eos')) ?? [], endTokensOf(provenance)].flat())].filter(
    (id) => id < rows,
  );
  const ids = {
    bos: idOf(opening ?? settings.token('bos')),
    eos: ends.at(0),
    unknown: idOf(settings.token('unk')),
    padding: idOf(settings.token('pad')),
    ...Object.fromEntries(OTHER_ENDS.map((key, at) => [key, ends.at(at + 1)])),
  };
  const addsSpace = /"Prepend"|"prepend_scheme":"(first|always)"/.test(
    JSON.stringify([definition.normalizer, definition.pre_tokenizer]),
  );
  const own: Record<string, TypedValue> = {
    model: ['string', usesPieces ? 'llama' : 'gpt2'],
    pre: ['string', splitter],
    tokens: ['string', tokens],
    token_type: ['i32', range(rows).map(kindOf)],
    scores: ['f32', usesPieces ? scoresOf(tokens, merges) : undefined],
    merges: ['string', usesPieces ? undefined : merges.map((pair) => pair.join(' '))],
    ...Object.fromEntries(
      Object.entries(ids).map(([role, id]): [string, TypedValue] => [`${role}_token_id`, ['u32', id]]),
    ),
    add_bos_token: ['bool', opening !== undefined],
    add_eos_token: ['bool', closing !== undefined],
    add_space_prefix: ['bool', addsSpace],
  };
  const beyond = [...texts.keys()].filter((id) => id >= rows).length;
  const notes = [
    ...(beyond > 0 ? [`${beyond} of the tokenizer's tokens have no row in the model, and are left out`] : []),
    ...ends
      .slice(1 + OTHER_ENDS.length)
      .map((id) => `GGUF has room for three end tokens, so ${printable(tokens[id])} is not marked as one`),
  ];
  return {
    metadata: {
      ...mapKeys(own, (key) => PREFIX + key),
      'tokenizer.chat_template': ['string', chatTemplateOf(settings)],
    },
    notes,
  };
}

const id = z.number().int().optional();
const statedSchema = z.object({
  model: z.enum(['gpt2', 'llama']),
  pre: z.string().default('gpt-2'),
  tokens: z.array(z.string()),
  token_type: z.array(z.number()).default([]),
  scores: z.array(z.number()).default([]),
  merges: z.array(z.string()).default([]),
  bos_token_id: id,
  eos_token_id: id,
  eot_token_id: id,
  eom_token_id: id,
  unknown_token_id: id,
  padding_token_id: id,
  add_bos_token: z.boolean().optional(),
  add_eos_token: z.boolean().default(false),
  add_space_prefix: z.boolean().default(true),
});

type Stated = z.output<typeof statedSchema>;
type Stages = Record<string, Json> & { model: Record<string, Json> };

function byteLevelStages({ pre, merges }: Stated, location: string): Stages {
  const name = OTHER_NAMES[pre] ?? pre;
  if (!Object.hasOwn(WORD_SPLITTERS, name)) {
    throw new InputError(
      `${location} splits words in the way '${printable(pre)}'. These are known: ${Object.keys(WORD_SPLITTERS).join(', ')}. Use the model's original folder.`,
    );
  }
  return {
    normalizer: name === 'qwen2' ? { type: 'NFC' } : null,
    pre_tokenizer: { type: 'Sequence', pretokenizers: WORD_SPLITTERS[name] },
    decoder: { type: 'ByteLevel', add_prefix_space: true, trim_offsets: true, use_regex: true },
    model: { merges, ignore_merges: SKIPS_MERGES.includes(name) },
  };
}

function pieceStages({
  tokens,
  scores,
  add_space_prefix: addsSpace,
  unknown_token_id: unknown = 0,
}: Stated): Stages {
  const replacing = (from: string, content: string): Json => ({
    type: 'Replace',
    pattern: { String: from },
    content,
  });
  const stripping = addsSpace ? [{ type: 'Strip', content: ' ', start: 1, stop: 0 }] : [];
  return {
    normalizer: {
      type: 'Sequence',
      normalizers: [...(addsSpace ? [{ type: 'Prepend', prepend: SPACE }] : []), replacing(' ', SPACE)],
    },
    pre_tokenizer: null,
    decoder: {
      type: 'Sequence',
      decoders: [replacing(SPACE, ' '), { type: 'ByteFallback' }, { type: 'Fuse' }, ...stripping],
    },
    model: {
      merges: mergesOf(tokens, scores),
      byte_fallback: true,
      fuse_unk: true,
      unk_token: tokens[unknown] ?? null,
    },
  };
}

function framing(tokens: string[], opening: number | undefined, closing: number | undefined): Json {
  const special = (at: number | undefined): Json[] =>
    at === undefined ? [] : [{ SpecialToken: { id: tokens[at], type_id: 0 } }];
  const framed = (name: string): Json[] => [
    ...special(opening),
    { Sequence: { id: name, type_id: 0 } },
    ...special(closing),
  ];
  const used = [opening, closing].filter((at) => at !== undefined);
  const described = used.map((at): [string, Json] => [
    tokens[at],
    { id: tokens[at], ids: [at], tokens: [tokens[at]] },
  ]);
  return {
    type: 'TemplateProcessing',
    single: framed('A'),
    pair: [...framed('A'), ...framed('B')],
    special_tokens: Object.fromEntries(described),
  };
}

/** The tokenizer files, and config.json's token ids, that GGUF's keys amount to. */
export function tokenizerFilesOf(
  metadata: ReadonlyMap<string, GgufValue>,
  location: string,
): Required<Pick<Provenance, 'files' | 'config'>> {
  const given = mapKeys(Object.fromEntries(metadata), (key) => key.replace(PREFIX, ''));
  const stated = validate(statedSchema, given, ({ message }) => {
    throw new InputError(`In the tokenizer of ${location}, ${message}`);
  });
  const { tokens, token_type: kinds, bos_token_id: bos, eos_token_id: eos } = stated;
  const usesPieces = stated.model === 'llama';
  const stages = usesPieces ? pieceStages(stated) : byteLevelStages(stated, location);
  const addsBos =
    stated.add_bos_token ?? (usesPieces || SKIPS_MERGES.includes(OTHER_NAMES[stated.pre] ?? stated.pre));
  const definition = {
    version: '1.0',
    added_tokens: tokens.flatMap((content, at) =>
      [KINDS.unknown, KINDS.control, KINDS.userDefined].includes(kinds[at])
        ? addedToken({ content, normalized: false }, at, kinds[at] !== KINDS.userDefined)
        : [],
    ),
    ...stages,
    post_processor: framing(tokens, addsBos ? bos : undefined, stated.add_eos_token ? eos : undefined),
    model: {
      type: 'BPE',
      vocab: Object.fromEntries(tokens.map((token, at) => [token, at])),
      ...stages.model,
    },
  };
  const named = Object.entries(ROLES).map(([role, key]) => [
    `${role}_token`,
    tokens[Number(given[`${key}_token_id`])],
  ]);
  const settings = {
    tokenizer_class: 'PreTrainedTokenizerFast',
    ...Object.fromEntries(named),
    chat_template: given['tokenizer.chat_template'],
  } as object;
  const ends = [...new Set([eos, stated.eot_token_id, stated.eom_token_id])].filter((at) => at !== undefined);
  return {
    files: {
      'tokenizer.json': JSON.stringify(definition),
      'tokenizer_config.json': `${JSON.stringify(settings, null, 2)}\n`,
      [GENERATION_FILE]: `${JSON.stringify({ bos_token_id: bos, eos_token_id: ends }, null, 2)}\n`,
    },
    config: { bos_token_id: bos ?? null, eos_token_id: eos ?? null, pad_token_id: null },
  };
}
