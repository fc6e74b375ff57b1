// One tokenizer.json that says all that a folder's tokenizer files say.
import { InputError, memberOf } from '../../support/errors.js';
import { asText, isJsonObject, type Json, toList, uniqueBy } from '../../support/objects.js';
import type { AddedToken } from '../description.js';
import { bertFrame, type Framing, robertaFrame } from './frames.js';
import type { TokenizerSettings } from './settings.js';
import { debertaStages, type PieceReader, unigramsOf, xlmRobertaStages } from './unigram-stages.js';

type Definition = Record<string, Json>;
type Vocabulary = Record<string, Json>;

const QWEN_WORDS =
  "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\\r\\n\\p{L}\\p{N}]?\\p{L}+|\\p{N}| ?[^\\s\\p{L}\\p{N}]+[\\r\\n]*|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+";

const linesIn = (text: string = ''): string[] => text.replace(/\r?\n$/, '').split(/\r?\n/);

function byteLevel(addsSpace: Json, splitsWords: boolean = true): Json {
  return { type: 'ByteLevel', add_prefix_space: addsSpace, trim_offsets: false, use_regex: splitsWords };
}

function bpeModel(settings: TokenizerSettings): Definition {
  const merges = linesIn(settings.text('merges.txt')).filter(
    (line) => line !== '' && !line.startsWith('#version'),
  );
  return { type: 'BPE', vocab: settings.json('vocab.json'), merges };
}

function wordPieceModel(settings: TokenizerSettings): Definition {
  const tokens = linesIn(settings.text('vocab.txt'));
  return { type: 'WordPiece', vocab: Object.fromEntries(tokens.map((token, id) => [token.trimEnd(), id])) };
}

/** A token outside the vocabulary takes the next free id. */
function withIds(tokens: AddedToken[], vocabulary: Json): AddedToken[] {
  const known: Vocabulary = Array.isArray(vocabulary)
    ? Object.fromEntries(vocabulary.map((entry, id) => [asText(toList(entry)[0]), id]))
    : (vocabulary as Vocabulary);
  let next = Object.keys(known).length;
  return tokens.map((token) => ({
    ...token,
    id: Object.hasOwn(known, token.content) ? Number(known[token.content]) : next++,
  }));
}

function bertStages(settings: TokenizerSettings, model: Definition, framing: Framing): Definition {
  const {
    do_lower_case: lowercase = true,
    strip_accents = null,
    tokenize_chinese_chars = true,
  } = settings.values;
  return {
    normalizer: {
      type: 'BertNormalizer',
      clean_text: true,
      handle_chinese_chars: tokenize_chinese_chars,
      strip_accents,
      lowercase,
    },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    post_processor: settings.kind === 'mpnet' ? robertaFrame(framing, true, false) : bertFrame(framing),
    decoder: { type: 'WordPiece', prefix: '##', cleanup: true },
    model: {
      ...model,
      unk_token: framing('unk')[0],
      continuing_subword_prefix: '##',
      max_input_chars_per_word: 100,
    },
  };
}

function robertaStages({ values }: TokenizerSettings, framing: Framing): Definition {
  const addsSpace = values.add_prefix_space === true;
  return {
    normalizer: null,
    pre_tokenizer: byteLevel(addsSpace),
    post_processor: robertaFrame(framing, values.trim_offsets ?? true, addsSpace),
    decoder: byteLevel(true),
  };
}

/** For GPT-2's and Qwen's vocabularies, where there is no tokenizer.json. */
function decoderStages({ kind, values }: TokenizerSettings): Definition {
  const addsSpace = values.add_prefix_space === true;
  if (values.add_bos_token === true || values.add_eos_token === true) {
    throw new InputError(
      'add_bos_token and add_eos_token need a tokenizer.json. Add the one that transformers writes.',
    );
  }
  if (kind === 'gpt2') return { pre_tokenizer: byteLevel(addsSpace), decoder: byteLevel(true) };
  const words = { type: 'Split', pattern: { Regex: QWEN_WORDS }, behavior: 'Isolated', invert: false };
  return {
    normalizer: { type: 'NFC' },
    pre_tokenizer: { type: 'Sequence', pretokenizers: [words, byteLevel(addsSpace, false)] },
    decoder: byteLevel(true),
  };
}

/** The stored stages, with tokenizer_config.json's word on a leading space. */
function storedStages({ values, className, modelType }: TokenizerSettings, stored: Definition): Definition {
  const { add_prefix_space: addsSpace, legacy } = values;
  const isLlama =
    modelType === 'llama' &&
    className === 'LlamaTokenizer' &&
    memberOf(stored.model, 'byte_fallback') === true;
  if (isLlama) {
    const wherever = legacy === true ? 'always' : 'first';
    const scheme = addsSpace === false ? 'never' : wherever;
    return {
      normalizer: null,
      pre_tokenizer: { type: 'Metaspace', replacement: '▁', prepend_scheme: scheme, split: false },
    };
  }
  const splitter = stored.pre_tokenizer;
  const obeys = className === 'GPT2Tokenizer' && isJsonObject(splitter) && splitter.type === 'ByteLevel';
  return obeys ? { pre_tokenizer: { ...splitter, add_prefix_space: addsSpace === true } } : {};
}

/** What transformers would build. For the encoders' tokenizers, the settings win over a stored tokenizer.json. */
export function tokenizerDefinition(settings: TokenizerSettings, readPieces?: PieceReader): Definition {
  settings.checkSupported();
  const { kind } = settings;
  const stored = settings.json('tokenizer.json');
  const usesWordPieces = kind === 'bert' || kind === 'mpnet';
  const usesUnigrams =
    settings.hasUnigramKind && (stored.model === undefined || Array.isArray(memberOf(stored.model, 'vocab')));
  const unigrams = usesUnigrams ? unigramsOf(settings, stored, readPieces) : undefined;
  const fromVocabulary = usesWordPieces ? wordPieceModel : bpeModel;
  const model = unigrams?.model ?? (isJsonObject(stored.model) ? stored.model : fromVocabulary(settings));
  const listed = [...settings.addedTokens(stored.added_tokens), ...(unigrams?.symbols ?? [])];
  const added = withIds(
    uniqueBy(listed, ({ content }) => content),
    model.vocab ?? {},
  );
  const framing: Framing = (role) => {
    const token = added.find(({ content }) => content === settings.token(role));
    if (token) return [token.content, token.id];
    throw new InputError(
      `The tokenizer in ${settings.location} has no ${role}_token. Name it in tokenizer_config.json.`,
    );
  };
  const stages = (): Definition => {
    const isWordPiece = model.type === 'WordPiece' || 'max_input_chars_per_word' in model;
    if (unigrams) return (kind === 'deberta' ? debertaStages : xlmRobertaStages)(settings, unigrams, framing);
    if (usesWordPieces && isWordPiece) return bertStages(settings, model, framing);
    if (kind === 'roberta' && 'merges' in model) return robertaStages(settings, framing);
    return stored.model ? storedStages(settings, stored) : decoderStages(settings);
  };
  return { version: '1.0', ...stored, added_tokens: added, model, ...stages() };
}
