import fs from 'node:fs';
import path from 'node:path';
import { readText } from '../common/files.js';
import type { Json } from '../common/objects.js';

/** The files that go with a model's tokenizer. */
export const TOKENIZER_FILES = [
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'vocab.txt',
  'vocab.json',
  'merges.txt',
  'added_tokens.json',
  'chat_template.jinja',
];

/** BERT's tokenizer in the form of tokenizer.json, from its vocabulary alone. */
function wordPiece(vocabulary: string, settings: Record<string, Json>): Json {
  const vocab = Object.fromEntries(
    vocabulary
      .replace(/\r?\n$/, '')
      .split(/\r?\n/)
      .map((token, id) => [token, id]),
  );
  const special = ['[PAD]', '[UNK]', '[CLS]', '[SEP]', '[MASK]'].filter((token) => token in vocab);
  const token = (id: string, typeId: number): Json => ({ SpecialToken: { id, type_id: typeId } });
  const single = [token('[CLS]', 0), { Sequence: { id: 'A', type_id: 0 } }, token('[SEP]', 0)];
  return {
    version: '1.0',
    added_tokens: special.map((content) => ({
      id: vocab[content],
      content,
      special: true,
      single_word: false,
      lstrip: false,
      rstrip: false,
      normalized: false,
    })),
    normalizer: {
      type: 'BertNormalizer',
      clean_text: true,
      handle_chinese_chars: settings.tokenize_chinese_chars ?? true,
      strip_accents: settings.strip_accents ?? null,
      lowercase: settings.do_lower_case ?? true,
    },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    post_processor: {
      type: 'TemplateProcessing',
      single,
      pair: [...single, { Sequence: { id: 'B', type_id: 1 } }, token('[SEP]', 1)],
      special_tokens: Object.fromEntries(
        ['[CLS]', '[SEP]'].map((id) => [id, { id, ids: [vocab[id]], tokens: [id] }]),
      ),
    },
    decoder: { type: 'WordPiece', prefix: '##', cleanup: true },
    model: {
      type: 'WordPiece',
      vocab,
      unk_token: '[UNK]',
      continuing_subword_prefix: '##',
      max_input_chars_per_word: 100,
    },
  };
}

/** A folder's tokenizer files by name, with a tokenizer.json made from vocab.txt if it has none. */
export function readTokenizerFiles(folder: string): Record<string, string> {
  const present = TOKENIZER_FILES.filter((name) => fs.existsSync(path.join(folder, name)));
  const files = Object.fromEntries(
    present.map((name) => [name, readText(path.join(folder, name), 'tokenizer file')]),
  );
  if (!files['tokenizer.json'] && files['vocab.txt']) {
    files['tokenizer_config.json'] ??= '{ "tokenizer_class": "BertTokenizer" }\n';
    files['tokenizer.json'] = JSON.stringify(
      wordPiece(files['vocab.txt'], JSON.parse(files['tokenizer_config.json']) as Record<string, Json>),
    );
  }
  return files;
}
