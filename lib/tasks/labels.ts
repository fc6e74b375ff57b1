// The labels in a column: what each cell says, and which cells say nothing.
import { describeValue } from '../common/errors.js';
import { getOrAdd } from '../common/objects.js';
import { errorAt, type Place } from '../data/tables/reading.js';
import { labelKey } from '../nn/class-names.js';
import { parseDecimal } from '../recipe/expression.js';
import type { TaskOptions } from './task.js';

/** What spreadsheets, pandas and databases write for no value. */
const NO_VALUE = /^(|nan|n\/a|null|<na>|\\N|#(n\/a|value!|ref!|div\/0!|name\?|num!))$/i;
/** Among names these can be classes, but not among numbers. */
const NO_NUMBER = /^(na|none|nil|unknown|[-–—?.]+)$/i;

/** Each label of a column, with how often it occurs and where it first does. */
export type LabelCounts = Map<string, { count: number; place: Place }>;

/** Adds to a label's count. */
export function countLabel(
  counts: LabelCounts,
  label: string,
  { source, unit, number }: Place,
  times: number = 1,
): void {
  getOrAdd(counts, label, () => ({ count: 0, place: { source, unit, number } })).count += times;
}

/** A cell as text; empty if it holds nothing. */
export function cellText(place: Place, value: unknown): string {
  if (value === undefined || value === null) return '';
  if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') {
    return String(value).trim();
  }
  throw errorAt(place, `a label must be a name or a number, but is ${describeValue(value)}.`);
}

/** `1`, `1.0`, `1,0` and ` 1` are one label. */
export function labelText(text: string): string {
  const plain = text.normalize('NFKC').replace('−', '-');
  return String(parseDecimal(plain.replace(/^(-?\d+),(\d+)$/, '$1.$2')) ?? text);
}

/** True for `3` and `-1`. */
export const isWholeNumber = (label: string): boolean => /^-?\d+$/.test(label);

/** Datasets mark unlabelled rows with -1, but scales such as -1 and 1, or -2 to 2, use it as a class. */
function isMinusOneUnlabelled(
  counts: LabelCounts,
  numbers: number[],
  fileNames: string[] | undefined,
  options: TaskOptions,
): boolean {
  const others = numbers.filter((number) => number !== -1);
  const { labelList, modelLabels } = options;
  if (labelList) return labelList.length !== others.length + 1 || !counts.has('-1');
  if (fileNames) return true;
  if (!others.includes(0) || others.some((number) => number < 0)) return false;
  const place = counts.get('-1')?.place;
  if (!place || Math.max(...others) > 1 || modelLabels?.length === 2) return true;
  if (others.length === 1) return false;
  throw errorAt(
    place,
    'the label -1, beside 0 and 1, may be a class or may mean no label. Pass --label-list=-1,0,1 to keep such rows, or --label-list 0,1 to leave them out.',
  );
}

/** Tells the labels that mean "no label". One that the user, the file or the model lists is a class. */
export function missingLabelTest(
  counts: LabelCounts,
  fileNames: string[] | undefined,
  options: TaskOptions,
  isScore: boolean = false,
): (label: string) => boolean {
  const listed = new Set(
    [options.labelList, fileNames, options.modelLabels].flatMap((names) => names?.map(labelKey) ?? []),
  );
  const real = [...counts.keys()].filter((label) => !NO_VALUE.test(label) && !NO_NUMBER.test(label));
  const areNumbers = real.length > 0 && real.every((label) => parseDecimal(label) !== undefined);
  const areNumberedClasses = areNumbers && !isScore && real.every(isWholeNumber);
  const dropsMinusOne = areNumberedClasses
    ? !listed.has('-1') && isMinusOneUnlabelled(counts, real.map(Number), fileNames, options)
    : !areNumbers && real.filter(isWholeNumber).length <= 1;
  return (label) => {
    const looksMissing =
      NO_VALUE.test(label) || (areNumbers && NO_NUMBER.test(label)) || (dropsMinusOne && label === '-1');
    return looksMissing && !listed.has(labelKey(label));
  };
}

/** Why a row with such a label is left out. */
export function noLabelReason(label: string): string {
  return label === '' ? 'the label is missing' : `'${label}' is no label (if it is, add it to --label-list)`;
}
