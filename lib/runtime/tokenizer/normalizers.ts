// What is done to a text before it is split.
import type { TokenizerPart } from '../format/operators.js';
import { AlignedText, charactersOf, type Normalizer } from './aligned-text.js';
import { CLASSES, classesOf, isNonstarter, isWhitespace } from './character-classes.js';
import { CharacterMap } from './character-map.js';
import { makerOf, type Stage, textSetting, type TokenizerTables } from './description.js';
import { patternFinder, patternOf } from './patterns.js';
import { precompiled } from './precompiled.js';
import { unicodeForm } from './unicode-forms.js';

const SPACE = 32;
/** The ideographs that BERT sets apart. */
const IDEOGRAPH =
  /[\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\u{20000}-\u{2a6df}\u{2a700}-\u{2b81f}\u{2b920}-\u{2ceaf}\u{2f800}-\u{2fa1f}]/u;

function inTurn(normalizers: Normalizer[]): Normalizer {
  if (normalizers.length === 1) return normalizers[0];
  return (text) => normalizers.reduce((result, normalize) => normalize(result), text);
}

function byCharacter(replace: (char: number) => readonly number[]): Normalizer {
  const map = new CharacterMap(replace);
  const result = new AlignedText();
  return (text) => map.apply(text, result);
}

const without = (bit: number): Normalizer => byCharacter((char) => (classesOf(char) & bit ? [] : [char]));
const lowercase = (): Normalizer =>
  byCharacter((char) => charactersOf(String.fromCodePoint(char).toLowerCase()));

function bert(stage: Stage): Normalizer {
  const cleaned = (char: number): number[] => {
    if (stage.clean_text && classesOf(char) & CLASSES.control) return [];
    if (stage.clean_text && isWhitespace(char)) return [SPACE];
    const standsApart = stage.handle_chinese_chars && IDEOGRAPH.test(String.fromCodePoint(char));
    return standsApart ? [SPACE, char, SPACE] : [char];
  };
  const stripsAccents = Boolean(stage.strip_accents ?? stage.lowercase);
  const stepByStep = inTurn([
    byCharacter(cleaned),
    ...(stripsAccents ? [unicodeForm('NFD'), without(CLASSES.nonspacing)] : []),
    ...(stage.lowercase ? [lowercase()] : []),
  ]);

  // One look-up does all the steps, but for the few marks that outlast them: those may have changed places.
  const single = new AlignedText();
  let hasMetMarks = false;
  const atOnce = byCharacter((char) => {
    single.reset().push(char, 0);
    const { chars, length } = stepByStep(single);
    const replacement = [...chars.subarray(0, length)];
    hasMetMarks ||= stripsAccents && replacement.some(isNonstarter);
    return replacement;
  });
  return (text) => {
    const result = atOnce(text);
    const hasMarks = hasMetMarks && result.chars.subarray(0, result.length).some(isNonstarter);
    return hasMarks ? stepByStep(text) : result;
  };
}

function replace(stage: Stage): Normalizer {
  const find = patternFinder(patternOf(stage));
  const content = charactersOf(textSetting(stage, 'content'));
  const result = new AlignedText();
  return (text) => {
    const bounds = find(text, 0, text.length);
    if (bounds.length === 0) return text;
    result.reset(text.length);
    let done = 0;
    for (let match = 0; match < bounds.length; match += 2) {
      result.append(text, done, bounds[match]);
      done = bounds[match + 1];
      for (const char of content) result.push(char, text.origins[done - 1]);
    }
    return result.append(text, done, text.length);
  };
}

function strip({ strip_left: left, strip_right: right }: Stage): Normalizer {
  const result = new AlignedText();
  return (text) => {
    let start = 0;
    let end = text.length;
    while (left && start < end && isWhitespace(text.chars[start])) start++;
    while (right && start < end && isWhitespace(text.chars[end - 1])) end--;
    return end - start === text.length ? text : result.reset(end - start).append(text, start, end);
  };
}

function prepend(stage: Stage): Normalizer {
  const prefix = charactersOf(textSetting(stage, 'prepend'));
  const result = new AlignedText();
  return (text) => {
    if (text.length === 0) return text;
    result.reset(text.length);
    for (const char of prefix) result.push(char, text.origins[0]);
    return result.append(text, 0, text.length);
  };
}

const NORMALIZERS: Record<
  TokenizerPart<'normalizers'>,
  (stage: Stage, tables: TokenizerTables) => Normalizer
> = {
  BertNormalizer: bert,
  Lowercase: lowercase,
  NFC: () => unicodeForm('NFC'),
  NFD: () => unicodeForm('NFD'),
  NFKC: () => unicodeForm('NFKC'),
  NFKD: () => unicodeForm('NFKD'),
  Precompiled: (_, { charsmap }) => (charsmap?.length ? precompiled(charsmap) : (text) => text),
  Prepend: prepend,
  Replace: replace,
  Strip: strip,
  StripAccents: () => without(CLASSES.mark),
};

/** All of a tokenizer's normalizers as one. */
export function normalizerOf(stages: Stage[], tables: TokenizerTables): Normalizer {
  return inTurn(stages.map((stage) => makerOf(NORMALIZERS, stage, 'normalizer')(stage, tables)));
}
