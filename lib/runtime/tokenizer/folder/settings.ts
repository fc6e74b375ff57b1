// What a folder's small files say of its tokenizer.
import type { Config } from '../../format/config.js';
import { InputError, memberOf, messageOf } from '../../support/errors.js';
import { asText, isJsonObject, type Json, parseJson, present, uniqueBy } from '../../support/objects.js';
import type { AddedToken } from '../description.js';

/** The kinds that transformers builds from a vocabulary and settings. */
export type TokenizerKind = 'bert' | 'mpnet' | 'roberta' | 'xlm-roberta' | 'deberta' | 'gpt2' | 'qwen2';

const KINDS: [TokenizerKind, RegExp][] = [
  ['bert', /^(Bert|DistilBert|Electra|MobileBert|SqueezeBert|ConvBert)Tokenizer$/],
  ['roberta', /^(Roberta|Bart|Longformer)Tokenizer$/],
  ['mpnet', /^MPNetTokenizer$/],
  ['xlm-roberta', /^XLMRobertaTokenizer$/],
  ['deberta', /^DebertaV2Tokenizer$/],
  ['gpt2', /^GPT2Tokenizer$/],
  ['qwen2', /^Qwen2Tokenizer$/],
];
const CLASS_OF_MODEL: Partial<Record<string, string>> = {
  bert: 'BertTokenizer',
  distilbert: 'BertTokenizer',
  electra: 'BertTokenizer',
  nomic_bert: 'BertTokenizer',
  mpnet: 'MPNetTokenizer',
  roberta: 'RobertaTokenizer',
  'xlm-roberta': 'XLMRobertaTokenizer',
  'deberta-v2': 'DebertaV2Tokenizer',
  qwen2: 'Qwen2Tokenizer',
  qwen3: 'Qwen2Tokenizer',
  qwen3_moe: 'Qwen2Tokenizer',
};
const END_OF_TEXT = '<|endoftext|>';
const BERT_TOKENS = { unk: '[UNK]', sep: '[SEP]', pad: '[PAD]', cls: '[CLS]', mask: '[MASK]' };
const ROBERTA_TOKENS = {
  bos: '<s>',
  eos: '</s>',
  unk: '<unk>',
  sep: '</s>',
  pad: '<pad>',
  cls: '<s>',
  mask: '<mask>',
};
/** The files that each kind can be built from, where there is no tokenizer.json. */
const VOCABULARY_FILES: Record<TokenizerKind, string[]> = {
  bert: ['vocab.txt'],
  mpnet: ['vocab.txt'],
  roberta: ['vocab.json', 'merges.txt'],
  'xlm-roberta': ['sentencepiece.bpe.model'],
  deberta: ['spm.model'],
  gpt2: ['vocab.json', 'merges.txt'],
  qwen2: ['vocab.json', 'merges.txt'],
};
const DEFAULT_TOKENS: Record<TokenizerKind, Partial<Record<string, Json>>> = {
  bert: BERT_TOKENS,
  mpnet: { ...ROBERTA_TOKENS, unk: '[UNK]', mask: { content: '<mask>', lstrip: true } },
  roberta: ROBERTA_TOKENS,
  'xlm-roberta': ROBERTA_TOKENS,
  deberta: { ...BERT_TOKENS, bos: '[CLS]', eos: '[SEP]' },
  gpt2: { bos: END_OF_TEXT, eos: END_OF_TEXT, unk: END_OF_TEXT },
  qwen2: { eos: END_OF_TEXT, unk: END_OF_TEXT, pad: END_OF_TEXT },
};
const ROLES = ['bos', 'eos', 'unk', 'sep', 'pad', 'cls', 'mask'];
/** These split words in Python code, which no tokenizer.json can describe. */
const NEEDS_PYTHON = /^(BertJapanese|RoFormer|RoCBert|Bertweet|Phobert|Flaubert|XLM)Tokenizer$/;

/** A token from its text, or from its fields as a file gives them. */
export function addedToken(given: Json, id: number, isSpecial: boolean): AddedToken {
  const fields = isJsonObject(given) ? given : { content: given };
  const special = isSpecial || fields.special === true;
  return {
    id,
    content: asText(fields.content ?? ''),
    special,
    normalized: (fields.normalized ?? !special) === true,
    single_word: fields.single_word === true,
    lstrip: fields.lstrip === true,
    rstrip: fields.rstrip === true,
  };
}

/** tokenizer_config.json and its neighbours, weighed as transformers weighs them. */
export class TokenizerSettings {
  readonly values: Record<string, Json>;
  readonly modelType: string;
  readonly className: string | undefined;
  readonly kind: TokenizerKind | undefined;

  constructor(
    private readonly files: Readonly<Record<string, Uint8Array | string>>,
    config: Readonly<Config>,
    readonly location: string,
  ) {
    const own = this.json('tokenizer_config.json');
    // Newer folders say everything in the one file.
    this.values = 'added_tokens_decoder' in own ? own : { ...own, ...this.json('special_tokens_map.json') };
    this.modelType = asText(config.model_type ?? '');
    const named = own.tokenizer_class ?? config.tokenizer_class ?? CLASS_OF_MODEL[this.modelType];
    const byFiles = 'vocab.txt' in files && !('tokenizer.json' in files) ? 'BertTokenizer' : undefined;
    this.className = typeof named === 'string' ? named.replace(/Fast$/, '') : byFiles;
    this.kind = KINDS.find(([, pattern]) => pattern.test(this.className ?? ''))?.[0];
  }

  text(name: string): string | undefined {
    const contents = this.files[name];
    return contents instanceof Uint8Array ? new TextDecoder().decode(contents) : contents;
  }

  /** Empty for a file that is not there. */
  json(name: string): Record<string, Json> {
    try {
      const value = parseJson(this.text(name) ?? '{}');
      if (isJsonObject(value)) return value;
      throw new Error('it holds no object');
    } catch (error) {
      throw new InputError(
        `Cannot read the tokenizer in ${this.location}: ${name} is damaged (${messageOf(error)}). Copy it again.`,
      );
    }
  }

  /** True if a tokenizer can be built without a tokenizer.json. */
  get hasKnownVocabulary(): boolean {
    return this.kind !== undefined && VOCABULARY_FILES[this.kind].every((name) => name in this.files);
  }

  get hasUnigramKind(): boolean {
    return this.kind === 'xlm-roberta' || this.kind === 'deberta';
  }

  /** SentencePiece's own file, for a Unigram kind with no tokenizer.json. */
  sentencePieceFile(): { name: string; contents: Uint8Array | string } {
    const [name] = VOCABULARY_FILES[present(this.kind)];
    return { name: `${name} of ${this.location}`, contents: this.files[name] };
  }

  /** Refuses a tokenizer that would give other ids here than in transformers. */
  checkSupported(): void {
    const hasDefinition = 'tokenizer.json' in this.files;
    const subject = `The tokenizer of ${this.location}${this.className ? `, a ${this.className},` : ''}`;
    if (NEEDS_PYTHON.test(this.className ?? '')) {
      throw new InputError(
        `${subject} splits words in Python code, so its ids cannot be reproduced. Use a model with a fast tokenizer.`,
      );
    }
    if (hasDefinition || this.hasKnownVocabulary) return;
    const others = Object.keys(this.files).filter((name) => /^(vocab|merges|tekken)\.|\.model$/.test(name));
    if (others.length === 0) {
      throw new InputError(
        `${this.location} has no tokenizer.json or vocab.txt. Copy the model's tokenizer there.`,
      );
    }
    throw new InputError(
      `${subject} cannot be built from ${others.join(' and ')}. Add its tokenizer.json, which transformers' save_pretrained writes.`,
    );
  }

  private special(role: string): Json | undefined {
    const given = this.values[`${role}_token`];
    return given === undefined ? this.kind && DEFAULT_TOKENS[this.kind][role] : (given ?? undefined);
  }

  /** The text of the token for a role, such as `pad`. */
  token(role: string): string | undefined {
    const given = this.special(role);
    return given === undefined ? undefined : addedToken(given, 0, true).content;
  }

  /** In the order that gives them their ids. `stored` is tokenizer.json's list. */
  addedTokens(stored: Json | undefined): AddedToken[] {
    const {
      added_tokens_decoder: decoder,
      additional_special_tokens: additional,
      extra_special_tokens: extra,
    } = this.values;
    const specials = [
      ...ROLES.flatMap((role) => this.special(role) ?? []),
      ...[additional, extra].flatMap((list) =>
        Array.isArray(list) ? list : Object.values(isJsonObject(list) ? list : {}),
      ),
    ].map((given) => addedToken(given, Infinity, true));
    const isSpecial = (content: Json): boolean => specials.some((token) => token.content === content);

    const byId = new Map<number, AddedToken>();
    const add = (given: Json, id: unknown): void => {
      const content = isJsonObject(given) ? given.content : given;
      byId.set(Number(id), addedToken(given, Number(id), isSpecial(content)));
    };
    if (!isJsonObject(decoder)) {
      for (const [content, id] of Object.entries(this.json('added_tokens.json'))) add(content, id);
    }
    const rebuildsFromDecoder =
      isJsonObject(decoder) && this.kind !== undefined && !['gpt2', 'qwen2'].includes(this.kind);
    if (Array.isArray(stored) && !rebuildsFromDecoder) {
      for (const given of stored) add(given, memberOf(given, 'id'));
    }
    if (isJsonObject(decoder)) for (const [id, given] of Object.entries(decoder)) add(given, id);
    const numbered = [...byId.values()].sort((a, b) => a.id - b.id);
    return uniqueBy([...numbered, ...specials], ({ content }) => content);
  }
}
