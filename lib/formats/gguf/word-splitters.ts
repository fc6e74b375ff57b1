// GGUF only names how text is cut into words before they are merged. These are the names' meanings in tokenizer.json.
import { memberOf } from '../../common/errors.js';
import { type Json, toList } from '../../common/objects.js';

const CONTRACTIONS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)`;
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;

const plainWords = (digits: string): string =>
  String.raw`${CONTRACTIONS}|${LEAD}\p{L}+|${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;
const casedWords = (ending: string, digits: string): string =>
  String.raw`${LEAD}${UPPER}*${LOWER}+${ending}|${LEAD}${UPPER}+${LOWER}*${ending}|${digits}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`;

const bytes = (splitsWords: boolean): Json => ({
  type: 'ByteLevel',
  add_prefix_space: false,
  trim_offsets: true,
  use_regex: splitsWords,
});
const splitBy = (pattern: string): Json[] => [
  { type: 'Split', pattern: { Regex: pattern }, behavior: 'Isolated', invert: false },
  bytes(false),
];

/** The steps that each name stands for. */
export const WORD_SPLITTERS: Record<string, Json[]> = {
  'gpt-2': [bytes(true)],
  smollm: [{ type: 'Digits', individual_digits: true }, bytes(true)],
  'llama-bpe': splitBy(plainWords(String.raw`\p{N}{1,3}`)),
  qwen2: splitBy(plainWords(String.raw`\p{N}`)),
  tekken: splitBy(casedWords('', String.raw`\p{N}`)),
  'gpt-4o': splitBy(casedWords(`${CONTRACTIONS}?`, String.raw`\p{N}{1,3}`)),
  dbrx: splitBy(plainWords(String.raw`\p{N}{1,3}`)),
};

/** These take a word that is a token as it is, with no merging. */
export const SKIPS_MERGES = ['llama-bpe', 'tekken'];

/** llama.cpp's other names for the same. */
export const OTHER_NAMES: Partial<Record<string, string>> = {
  llama3: 'llama-bpe',
  'llama-v3': 'llama-bpe',
  'deepseek-r1-qwen': 'qwen2',
  'phi-2': 'gpt-2',
  starcoder: 'smollm',
  refact: 'smollm',
};

function meaningOf(steps: readonly unknown[]): string {
  const meaningOfStep = (step: unknown): unknown[] => {
    const type = memberOf(step, 'type');
    if (type === 'ByteLevel') {
      return [memberOf(step, 'add_prefix_space') ?? false, memberOf(step, 'use_regex') ?? true];
    }
    return [type, memberOf(step, 'individual_digits'), memberOf(step, 'pattern')];
  };
  return JSON.stringify(steps.map(meaningOfStep));
}

/** The name for a tokenizer.json's `pre_tokenizer`, if there is one. */
export function nameOfSplitter(splitter: unknown, skipsMerges: boolean): string | undefined {
  const wanted = meaningOf(toList(memberOf(splitter, 'pretokenizers') ?? splitter));
  const names = Object.keys(WORD_SPLITTERS).filter((name) => meaningOf(WORD_SPLITTERS[name]) === wanted);
  return names.find((name) => SKIPS_MERGES.includes(name) === skipsMerges) ?? names.at(0);
}
