import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { ARRAY_METRICS } from '../evaluation/array-metrics.js';
import { parseDecimal } from '../recipe/expression.js';

/** A flag's value as a number of at least 0. */
export function number(text: string): number {
  const value = parseDecimal(text);
  if (value === undefined || value < 0) throw new InvalidArgumentError('It must be a number of at least 0.');
  return value;
}

/** A flag's value as a number from 0 to below 1. */
export function share(text: string): number {
  if (number(text) >= 1) throw new InvalidArgumentError('It must be below 1, such as 0.9.');
  return number(text);
}

/** A flag's value as a whole number of at least 0. */
export function wholeNumber(text: string): number {
  const value = number(text);
  if (!Number.isSafeInteger(value)) throw new InvalidArgumentError('It must be a whole number.');
  return value;
}

/** A flag's value as a whole number above 0. */
export function count(text: string): number {
  if (wholeNumber(text) === 0) throw new InvalidArgumentError('It must be above 0.');
  return wholeNumber(text);
}

/** Lets every flag be spelt with `_` as well as `-`. */
export function normalizeFlags(args: readonly string[]): string[] {
  return args.map((arg) => arg.replace(/^--[\w-]+/, (flag) => flag.replaceAll('_', '-')));
}

/** For Hugging Face's switches, which may be given as `--do_train True`. */
export function truth(text: string): boolean {
  if (!/^(true|false|yes|no|1|0)$/i.test(text)) throw new InvalidArgumentError('It must be true or false.');
  return /^[ty1]/i.test(text);
}

/** A flag's value as names between commas. */
export function list(text: string): string[] {
  return text.split(',').map((item) => item.trim());
}

/** Adds the flags of `ReadOptions`. */
export function addReadFlags(command: Command): void {
  command
    .optionsGroup('If a data file is not read rightly by itself:')
    .option('--encoding <name>', 'how the text is encoded, such as windows-1251, gbk, shift_jis or cp949')
    .option('--delimiter <character>', "the character between cells; or 'tab', or 'none' for a single column")
    .option('--quotes <yes|no>', 'whether quotes enclose cells', truth)
    .option('--header <yes|no>', 'whether the first row names the columns', truth)
    .option('--sheet <name>', 'the sheet to read from an Excel file');
}

/** A flag's value as a percentage below 100. */
export function percentage(text: string): number {
  if (number(text) >= 100) throw new InvalidArgumentError('It must be below 100, such as 10.');
  return number(text);
}

/** `99%`, `99` and `0.99` are all one share. */
export function keptShare(text: string): number {
  const value = parseDecimal(text.replace(/\s*%$/, '')) ?? NaN;
  const kept = text.endsWith('%') || value > 1 ? value / 100 : value;
  if (!(kept > 0 && kept <= 1)) {
    throw new InvalidArgumentError('It must be above 0% and at most 100%, such as 99%.');
  }
  return Number(kept.toPrecision(12));
}

/** Adds the flags of `PixelOptions`. */
export function addPixelFlags(command: Command): void {
  const numbers = (text: string): number[] => list(text).map((part) => parseDecimal(part) ?? NaN);
  command
    .option(
      '--image-mean <numbers>',
      'what to subtract from each pixel, on a scale of 0 to 1: one number, or one for each colour',
      numbers,
    )
    .option('--image-std <numbers>', 'what to divide each pixel by after that', numbers)
    .addOption(
      new Option('--image-fit <how>', "how to bring an image to the model's size").choices([
        'crop',
        'stretch',
      ]),
    );
}

/** Adds the flags that say how a model is judged on which columns. */
export function addJudgingFlags(command: Command): void {
  const classShare = (text: string): number => (/^0\s*%?$/.test(text) ? 0 : keptShare(text));
  command
    .option(
      '--keep-class <share>',
      "how much of each single class's accuracy must be kept; 0 turns this check off (default: 90%)",
      classShare,
    )
    .option(
      '--use <name>',
      "what an embedder or reranker is for: 'search' or 'similarity' (default: guessed from the data)",
    )
    .option('--task <name>', 'what the model does, such as text-classification (default: what its files say)')
    .option(
      '--input-column-names <names>',
      'the columns that the model reads: one of text, two for pairs of texts, or several of numbers',
      list,
    )
    .option('--text-column-name <name>', 'the column of text or words')
    .option('--label-column-name <name>', 'the column of labels, tags, answers or scores')
    .addOption(
      new Option(
        '--metric <kind>',
        'what the outputs are, for a model that reads numbers (default: guessed from the data)',
      ).choices(ARRAY_METRICS),
    );
  addPixelFlags(command);
}

/** Adds the last flags of a command that trains. `seedHelp` says what its seed decides. */
export function addTrainingFlags(
  command: Command,
  seedHelp: string = 'decides all that is random, such as new weights and the order of the examples',
): void {
  command
    .option('--seed <n>', seedHelp, wholeNumber, 42)
    .option('--device <name>', 'where to train, such as cpu or cuda', 'cpu')
    .option('--nproc <n>', 'share the training among this many processes on this machine', count)
    .option('--json', 'print JSON');
}
