import { InvalidArgumentError } from 'commander';
import type { Command } from 'commander';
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
    .optionsGroup('For data files that cannot be read without them:')
    .option('--encoding <name>', 'such as windows-1251, gbk, shift_jis or cp949')
    .option('--delimiter <character>', "between cells; or 'tab', or 'none' for one column")
    .option('--quotes <yes|no>', 'whether quotes enclose cells', truth)
    .option('--header <yes|no>', 'whether the first row names the columns', truth)
    .option('--sheet <name>', 'of a workbook');
}

/** A flag's value as a percentage below 100. */
export function percentage(text: string): number {
  if (number(text) >= 100) throw new InvalidArgumentError('It must be below 100, such as 10.');
  return number(text);
}
