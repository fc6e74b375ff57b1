import { describeValue, InputError, listSome, printable } from '../../common/errors.js';
import { parseLiteral } from './python-literal.js';
import { errorAt, type Findings, type Row, type RowBatches } from './reading.js';

const SAMPLE_ROWS = 1000;

/** One file of a table. Each call reads it from its start. */
export type TablePart = () => RowBatches;

/** Case, spaces and separators do not tell columns apart. */
const squeezed = (name: string): string =>
  name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]/g, '');

/** The rows of one or more files. They are read again for each pass, and never all held. */
export class Table {
  readonly columns: string[];

  private constructor(
    readonly source: string,
    readonly findings: Findings,
    /** The file's first rows. */
    readonly sample: readonly Row[],
    private readonly parts: readonly TablePart[],
  ) {
    this.columns = [...new Set(sample.flatMap(({ values }) => Object.keys(values)))];
  }

  static async open(source: string, findings: Findings, parts: readonly TablePart[]): Promise<Table> {
    for (const part of parts) {
      for await (const rows of part()) {
        if (rows.length > 0) return new Table(source, findings, rows.slice(0, SAMPLE_ROWS), parts);
      }
    }
    throw new InputError(`${source} has no rows of data.`);
  }

  async *batches(): RowBatches {
    for (const part of this.parts) yield* part();
  }

  async forEach(visit: (row: Row) => void): Promise<void> {
    for await (const rows of this.batches()) for (const row of rows) visit(row);
  }

  private view(read: TablePart): Table {
    return new Table(this.source, this.findings, this.sample, [read]);
  }

  /** The rows that pass. `index` counts from 0. */
  where(passes: (row: Row, index: number) => boolean): Table {
    const all = (): RowBatches => this.batches();
    return this.view(async function* () {
      let index = 0;
      for await (const rows of all()) yield rows.filter((row) => passes(row, index++));
    });
  }

  /** The first rows. Nothing after them is read. */
  head(count: number | undefined): Table {
    if (count === undefined) return this;
    const all = (): RowBatches => this.batches();
    return this.view(async function* () {
      let left = count;
      for await (const rows of all()) {
        yield rows.slice(0, left);
        left -= rows.length;
        if (left <= 0) return;
      }
    });
  }

  /** All the rows of as few files as hold the first `count`. */
  firstFiles(count: number = Infinity): Table {
    const { parts } = this;
    return this.view(async function* () {
      let left = count;
      for (const part of parts) {
        for await (const rows of part()) {
          yield rows;
          left -= rows.length;
        }
        if (left <= 0) return;
      }
    });
  }

  /** The first of these columns that the table has, in its own spelling. */
  find(...wanted: string[]): string | undefined {
    const spellings = (name: string): string[] =>
      this.columns.includes(name)
        ? [name]
        : this.columns.filter((column) => squeezed(column) === squeezed(name));
    return wanted.flatMap(spellings).at(0);
  }

  column(wanted: readonly string[], flag?: string): string {
    const found = this.find(...wanted);
    if (found !== undefined) return found;
    const names = listSome(
      this.columns.map((name) => `'${printable(name.slice(0, 60))}'`),
      20,
    );
    const choice = flag ? ` Choose one with ${flag}.` : '';
    const guess = this.findings.lacksHeader ? ' If its first row is a header, pass --header yes.' : '';
    throw new InputError(
      `${this.source} has no column '${wanted[0]}'. Its columns are ${names}.${choice}${guess}`,
    );
  }
}

/** A cell that must be text. */
export function textIn(row: Row, column: string): string {
  const value = row.values[column];
  if (typeof value === 'string' || typeof value === 'number') return String(value);
  throw errorAt(row, `'${column}' must be text, but is ${describeValue(value)}.`);
}

/** True for a cell with nothing in it. */
export function isBlank(row: Row, column: string): boolean {
  const value = row.values[column] ?? '';
  return typeof value === 'string' && value.trim() === '';
}

/** A cell's list, also one that a spreadsheet holds as JSON or as Python prints it. */
export function listIn(row: Row, column: string): unknown[] | undefined {
  const given = row.values[column];
  const value: unknown = typeof given === 'string' ? parseLiteral(given) : given;
  return Array.isArray(value) ? value : undefined;
}
