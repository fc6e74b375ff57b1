// Lines to cells. CSV libraries are strict or lax about quotes for a whole stream; telling a quoted
// cell from a stray quote takes a look at the lines that follow.
import { MAX_ROW_LENGTH } from './reading.js';

/** A delimiter that no line holds. */
export const NO_DELIMITER = '\n';

/** One row's cells. */
export interface Cells {
  /** Of its first line. */
  number: number;
  cells: string[];
  /** Its lines, if a quoted cell runs over several. */
  span?: string[];
  /** It has a quote that no CSV writer would put there. */
  isIrregular?: boolean;
}

/** Where a quoted cell ends: the line, and the position of the delimiter or the line's end. */
interface Quoted {
  text: string;
  line: number;
  end: number;
  isIrregular: boolean;
}

/** Splits lines as they arrive. */
export class CellSplitter {
  private lines: string[] = [];
  private first = 1;

  constructor(
    private readonly delimiter: string,
    private readonly hasQuotes: boolean,
  ) {}

  private skipSpaces(line: string, from: number): number {
    let at = from;
    while (line[at] === ' ' && this.delimiter !== ' ') at++;
    return at;
  }

  /** The cell whose quote is at `open`; `undefined` if that quote is text; `'more'` if later lines must tell. */
  private quoted(startLine: number, open: number, isLast: boolean): Quoted | undefined | 'more' {
    let text = '';
    let isIrregular = false;
    for (let index = startLine; index < this.lines.length; index++) {
      const line = this.lines[index];
      let from = index === startLine ? open + 1 : 0;
      for (let at = line.indexOf('"', from); at >= 0; at = line.indexOf('"', from)) {
        text += line.slice(from, at);
        const end = this.skipSpaces(line, at + 1);
        if (end === line.length || line[end] === this.delimiter) {
          return { text, line: index, end, isIrregular };
        }
        const isDoubled: boolean =
          line[at + 1] === '"' && !(isIrregular && [undefined, this.delimiter].includes(line[at + 2]));
        const isEscaped = !isDoubled && line[at - 1] === '\\';
        // In "she said "no" twice" the quotes are inner ones. In "No" she said, the first was text.
        if (!isDoubled && (index > startLine || !(isIrregular || isEscaped || line[at - 1] === ' '))) {
          return undefined;
        }
        isIrregular ||= !isDoubled;
        text = `${isEscaped ? text.slice(0, -1) : text}"`;
        from = at + (isDoubled ? 2 : 1);
      }
      if (isIrregular || text.length > MAX_ROW_LENGTH) return undefined;
      text += `${line.slice(from)}\n`;
    }
    return isLast ? undefined : 'more';
  }

  private rowAt(start: number, isLast: boolean): Cells | 'more' {
    const number = this.first + start;
    if (!this.hasQuotes || !this.lines[start].includes('"')) {
      return { number, cells: this.lines[start].split(this.delimiter) };
    }
    const row: Cells = { number, cells: [] };
    let index = start;
    let from = 0;
    while (from <= this.lines[index].length) {
      const line = this.lines[index];
      const open = this.skipSpaces(line, from);
      const quoted = line[open] === '"' ? this.quoted(index, open, isLast) : undefined;
      if (quoted === 'more') return quoted;
      const next = line.indexOf(this.delimiter, from);
      const end = quoted?.end ?? (next < 0 ? line.length : next);
      const text = quoted?.text ?? line.slice(from, end);
      row.cells.push(text);
      row.isIrregular ||= quoted?.isIrregular ?? text.includes('"');
      index = quoted?.line ?? index;
      from = end + 1;
    }
    if (index > start) row.span = this.lines.slice(start, index + 1);
    return row;
  }

  /** The rows that these lines complete. */
  split(lines: readonly string[], isLast: boolean): Cells[] {
    this.lines = this.lines.concat(lines);
    const rows: Cells[] = [];
    let done = 0;
    while (done < this.lines.length) {
      const row = this.rowAt(done, isLast);
      if (row === 'more') break;
      rows.push(row);
      done += row.span?.length ?? 1;
    }
    this.lines = this.lines.slice(done);
    this.first += done;
    return rows;
  }
}

/** How many cells are not blank. */
export function filledIn(cells: readonly string[]): number {
  return cells.reduce((count, cell) => count + (cell.trim() === '' ? 0 : 1), 0);
}

/** The commonest number of cells in a row, and the share of rows that have it. */
export function usualWidth(rows: readonly Pick<Cells, 'cells'>[]): { width: number; share: number } {
  const counts = new Map<number, number>();
  for (const { cells } of rows) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width, count] = [...counts].reduce((best, entry) => (entry[1] > best[1] ? entry : best), [0, 0]);
  return { width, share: count / Math.max(1, rows.length) };
}
