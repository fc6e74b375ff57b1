// What every format's reader is given, and what it reports.
import { InputError, listSome } from '../../common/errors.js';
import { getOrAdd } from '../../common/objects.js';

/** The longest line, row or record, in characters. */
export const MAX_ROW_LENGTH = 64 * 2 ** 20;
/** How deep lists and objects may nest in a record. */
export const MAX_NESTING = 64;

/** For what cannot be told from a file itself. */
export interface ReadOptions {
  /** Such as `windows-1251` or `shift_jis`. UTF-8, UTF-16 and Western European text need none. */
  encoding?: string;
  /** One character, `tab`, or `none` for one column. */
  delimiter?: string;
  /** False if quotes are only ever text. */
  quotes?: boolean;
  /** False if the first row is data. The columns are then `column_1`, `column_2` and so on. */
  header?: boolean;
  /** Of a workbook; by default the first that is not empty. */
  sheet?: string;
  /** @internal For results that are matched to rows by their order: a blank line is a row, and so is a doubtful header. */
  isRowForRow?: boolean;
}

/** The keys of `ReadOptions`. */
export const READ_OPTION_NAMES = ['encoding', 'delimiter', 'quotes', 'header', 'sheet'] as const;

/** Where something stands in a file, as its editor numbers it. */
export interface Place {
  source: string;
  unit: 'line' | 'row' | 'record';
  number: number;
}

/** One record of a data file. */
export interface Row extends Place {
  values: Record<string, unknown>;
}

/** Rows, a few thousand at a time. */
export type RowBatches = AsyncIterable<Row[]>;

/** An error that names its file and row. */
export function errorAt({ source, unit, number }: Place, problem: string): InputError {
  return new InputError(`${source}, ${unit} ${number}: ${problem}`);
}

/** What reading a table found out. A file may be read several times, and nothing is noted twice. */
export class Findings {
  /** For columns of class numbers, the names that the file gives them. */
  classNames: Partial<Record<string, string[]>> = {};
  delimiter: string | undefined;
  lacksHeader = false;
  private readonly remarks = new Set<string>();
  /** For each reason, the places in each file. */
  private readonly omissions = new Map<string, Map<string, Set<number>>>();

  constructor(private readonly source: string) {}

  remark(text: string): void {
    this.remarks.add(text);
  }

  leaveOut({ source, unit, number }: Place, reason: string): void {
    const places = getOrAdd(this.omissions, reason, () => new Map<string, Set<number>>());
    getOrAdd(places, source === this.source ? unit : `${source} ${unit}`, () => new Set()).add(number);
  }

  /** One sentence for each guess that was made, and for each reason that rows were left out. */
  describe(): string[] {
    const omitted = [...this.omissions].flatMap(([reason, places]) =>
      [...places].map(
        ([unit, numbers]) =>
          `left out ${listSome([...numbers].map((number) => `${unit} ${number}`))}: ${reason}`,
      ),
    );
    return [...this.remarks, ...omitted];
  }
}

/** One pass over one file. */
export interface Reading {
  file: string;
  /** What messages call it. */
  source: string;
  options: ReadOptions;
  findings: Findings;
}
