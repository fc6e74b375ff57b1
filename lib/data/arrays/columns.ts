// A table's columns as a model's inputs.
import { InputError, listSome, printable } from '../../common/errors.js';
import { product, sum } from '../../common/numbers.js';
import { parseDecimal } from '../../recipe/expression.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { counted } from '../summary.js';
import { openTable } from '../tables/read-table.js';
import { errorAt, type Place, type Row } from '../tables/reading.js';
import { isBlank, listIn, type Table } from '../tables/table.js';
import { type ArrayOptions, type FoundArrays, LABEL_NAMES, type WantedInput } from './wanted.js';

const ROW_NUMBERS = /^(|unnamed: ?\d+|index|idx|id|__index_level_\d+__)$/i;
const MISSING = /^(nan|na|n\/a|null|none|#n\/a|\?)$/i;

const quoted = (names: readonly string[]): string => listSome(names.map((name) => `'${printable(name)}'`));

/** NaN for a value that is missing, and nothing for one that is no number. */
function numberOf(value: unknown, hasDecimalCommas: boolean): number | undefined {
  if (['number', 'bigint', 'boolean'].includes(typeof value)) return Number(value);
  if (typeof value !== 'string') return value === null ? NaN : undefined;
  // Full-width digits, and the typographic minus.
  const text = value.normalize('NFKC').replace('\u2212', '-').trim();
  if (MISSING.test(text)) return NaN;
  if (/^(true|false)$/i.test(text)) return Number(/^t/i.test(text));
  return parseDecimal(hasDecimalCommas ? text.replace(',', '.') : text);
}

/** A cell's numbers: one, or all of a list. */
function numbersIn(row: Row, column: string, { findings }: Table): number[] | undefined {
  if (isBlank(row, column)) return [NaN];
  const hasDecimalCommas = findings.delimiter !== ',';
  const single = numberOf(row.values[column], hasDecimalCommas);
  if (single !== undefined) return [single];
  const numbers = listIn(row, column)
    ?.flat(Infinity)
    .map((value) => numberOf(value, false));
  return numbers?.every((value) => value !== undefined) ? numbers : undefined;
}

/** How many numbers its cells have; 0 if most have none. */
function widthOf(column: string, table: Table): number {
  const cells = table.sample
    .filter((row) => !isBlank(row, column))
    .map((row) => numbersIn(row, column, table));
  const widths = cells.flatMap((numbers) => numbers?.length ?? []);
  return widths.length > cells.length / 2 ? Math.max(...widths) : 0;
}

/** The columns of the inputs and of the label. */
interface Layout {
  inputs: string[];
  label: string | undefined;
}

function layoutOf(table: Table, wanted: WantedInput[] | undefined, options: ArrayOptions): Layout {
  const { labelColumnName, usualNames } = options;
  const { inputColumnNames = usualNames?.every((name) => table.find(name)) ? usualNames : undefined } =
    options;
  const needed = wanted?.every(({ shape }) => shape)
    ? sum(wanted.map(({ shape = [] }) => product(shape)))
    : undefined;
  const totalOf = (columns: string[]): number => sum(columns.map((column) => widthOf(column, table)));
  const byName = wanted?.flatMap(({ name }) => (name === undefined ? [] : (table.find(name) ?? []))) ?? [];
  const isNamed = byName.length === wanted?.length && totalOf(byName) === (needed ?? totalOf(byName));
  const stated =
    inputColumnNames?.map((name) => table.column([name], '--input-column-names')) ??
    (isNamed ? byName : undefined);
  const unused = table.columns.filter((column) => !stated?.includes(column));
  let label =
    labelColumnName === undefined
      ? unused.find((column) => LABEL_NAMES.test(column))
      : table.column([labelColumnName], '--label-column-name');
  const spare = unused.filter((column) => widthOf(column, table) > 0 && !ROW_NUMBERS.test(column));
  if (stated && spare.length === 1) label ??= spare[0];
  let inputs = stated ?? unused.filter((column) => column !== label && widthOf(column, table) > 0);
  if (!stated && totalOf(inputs) !== needed) inputs = inputs.filter((column) => !ROW_NUMBERS.test(column));
  if (!stated && needed !== undefined && labelColumnName === undefined) {
    // A feature may be called `y` or `class`, and a label anything, though it mostly comes last.
    const withLabel = unused.filter((column) => column === label || inputs.includes(column));
    if (label !== undefined && totalOf(inputs) < needed && totalOf(withLabel) >= needed) {
      inputs = withLabel;
      label = undefined;
    }
    if (label === undefined && totalOf(inputs.slice(0, -1)) === needed) label = inputs.pop();
  }
  if (inputs.length > 0 && totalOf(inputs) === (needed ?? totalOf(inputs))) return { inputs, label };
  throw new InputError(
    `The model takes ${needed === undefined ? 'numbers' : counted(needed, 'number')} for each row, but ${table.source} has ${totalOf(inputs)}${inputs.length > 0 ? `, in ${quoted(inputs)}` : ''}. Name the inputs with --input-column-names, and the label with --label-column-name.`,
  );
}

/** The rows' numbers, parted among the inputs in their order. */
function inputsOf(rows: number[][], wanted: WantedInput[] | undefined, widths: number[]): Tensor[] {
  const isKnown = wanted?.every(({ shape }) => shape);
  const byColumn = !isKnown && wanted?.length === widths.length && widths.length > 1;
  const plain = byColumn ? widths.map((width) => [width]) : [[sum(widths)]];
  const shapes = wanted && isKnown ? wanted.map(({ shape = [] }) => shape) : plain;
  const all = tensor(Float64Array.from(rows.flat()), { shape: [rows.length, sum(widths)] });
  let start = 0;
  return shapes.map((shape) => {
    start += product(shape);
    return all.slice(1, start - product(shape), start).reshape(rows.length, ...shape);
  });
}

/** A row that lacks a number is left out and noted; or refused, where results go row for row. */
export async function readColumns(
  file: string,
  wanted: WantedInput[] | undefined,
  options: ArrayOptions,
): Promise<FoundArrays> {
  const table = await openTable(file, options);
  const { inputs: columns, label } = layoutOf(table, wanted, options);
  const widths = columns.map((column) => widthOf(column, table));
  const labelWidth = label === undefined || options.ignoresLabels ? undefined : widthOf(label, table);
  const rows: number[][] = [];
  const labels: (number[] | string)[] = [];
  const places: Place[] = [];
  const cellOf = (row: Row, column: string, width: number): number[] | undefined => {
    const numbers = numbersIn(row, column, table);
    if (numbers?.length === width && numbers.every(Number.isFinite)) return numbers;
    const problem = `'${printable(column)}' is not ${width === 1 ? 'a number' : `a list of ${width} numbers`}`;
    if (options.ignoresLabels) throw errorAt(row, `${problem}. Fill it in, or remove the row.`);
    table.findings.leaveOut(row, problem);
    return undefined;
  };
  await table.forEach((row) => {
    const cells = columns.map((column, at) => cellOf(row, column, widths[at]));
    if (!cells.every((cell) => cell !== undefined)) return;
    if (label !== undefined && labelWidth !== undefined) {
      const isName = labelWidth === 0 && !isBlank(row, label);
      const own = isName ? String(row.values[label]).trim() : cellOf(row, label, Math.max(1, labelWidth));
      if (own === undefined) return;
      labels.push(own);
    }
    rows.push(cells.flat());
    places.push({ source: row.source, unit: row.unit, number: row.number });
  });
  const unused = table.columns.filter((column) => column !== label && !columns.includes(column));
  const numbers = labelWidth
    ? tensor(Float64Array.from((labels as number[][]).flat()), { shape: [rows.length, labelWidth] })
    : undefined;
  return {
    inputs: inputsOf(rows, wanted, widths),
    names: columns,
    labels: labelWidth === 0 ? (labels as string[]) : numbers,
    places,
    description: `inputs in ${quoted(columns)}, ${label === undefined ? 'no labels' : `labels in ${quoted([label])}`}`,
    notes: [...table.findings.describe(), ...(unused.length > 0 ? [`${quoted(unused)} had no part`] : [])],
  };
}
