import { describeValue, InputError, listSome } from '../common/errors.js';

/** One record of a data file. */
export interface Row {
  /** Such as `line 7`, for messages. */
  place: string;
  values: Record<string, unknown>;
}

/** Case, spaces and separators do not tell columns apart. */
const squeezed = (name: string): string => name.toLowerCase().replace(/[\s_-]/g, '');

/** The rows of a data file. */
export class Table {
  readonly columns: string[];

  constructor(
    readonly source: string,
    readonly rows: Row[],
    /** For columns of class numbers, the names that the file gives them. */
    readonly classNames: Partial<Record<string, string[]>> = {},
  ) {
    if (rows.length === 0) throw new InputError(`${source} has no rows of data.`);
    const columns = new Set<string>();
    for (const { values } of rows) for (const name of Object.keys(values)) columns.add(name);
    this.columns = [...columns];
  }

  /** The first of these columns that the table has, in its own spelling. */
  find(...wanted: string[]): string | undefined {
    return wanted
      .flatMap((name) =>
        this.columns.includes(name)
          ? name
          : this.columns.filter((column) => squeezed(column) === squeezed(name)),
      )
      .at(0);
  }

  column(wanted: readonly string[], flag?: string): string {
    const found = this.find(...wanted);
    if (found !== undefined) return found;
    const present = listSome(
      this.columns.map((name) => `'${name}'`),
      20,
    );
    throw new InputError(
      `${this.source} has no column '${wanted[0]}'. Its columns are ${present}.${flag ? ` Choose one with ${flag}.` : ''}`,
    );
  }

  error(row: Row, problem: string): InputError {
    return new InputError(`${this.source}, ${row.place}: ${problem}`);
  }

  text(row: Row, column: string): string {
    const value = row.values[column];
    if (typeof value === 'string' || typeof value === 'number') return String(value);
    throw this.error(row, `'${column}' must be text, but is ${describeValue(value)}.`);
  }

  /** A list, also one that a spreadsheet holds as JSON or as Python prints it. */
  list(row: Row, column: string): unknown[] | undefined {
    const value = row.values[column];
    if (Array.isArray(value)) return value as unknown[];
    if (typeof value !== 'string' || !/^\s*\[.*\]\s*$/s.test(value)) return undefined;
    const items = value.match(/"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s,[\]]+/gs) ?? [];
    return items.map((item) =>
      /^["']/.test(item)
        ? item
            .slice(1, -1)
            .replace(
              /\\u([\da-f]{4})|\\(.)/gi,
              (_, code?: string, plain?: string) => plain ?? String.fromCharCode(parseInt(code ?? '', 16)),
            )
        : item,
    );
  }

  head(count: number | undefined): Table {
    return count === undefined ? this : new Table(this.source, this.rows.slice(0, count), this.classNames);
  }
}
