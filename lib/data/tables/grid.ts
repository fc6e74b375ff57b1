// From a sheet's cells to rows: finds the header, and sets aside what people write around a table.
import { InputError } from '../../common/errors.js';
import { type Cells, filledIn, usualWidth } from './cells.js';
import { errorAt, type Place, type Reading, type Row } from './reading.js';

/** Names that are a column's, and hardly ever a value. */
export const USUAL_COLUMN =
  /^\s*(texts?|sentences?\d?|labels?|tokens|words|tags|id|idx|index|question|context|content|review|comment|category|class|score)\s*$/i;
const NUMBER = /^\s*[-+]?\d+([.,]\d+)*\s*%?$/;
const TOTAL =
  /^\s*((grand |sub)?totals?|sum|summe|gesamt(ergebnis)?|totale?|count|average|mean|итого|всего|合计|总计|合計|합계)\s*:?\s*$/i;
/** Further names of a lone column of text, and any name that a program would give. */
const TEXT_COLUMN =
  /^\s*((product |full |first |last )?(names?|titles?)|descriptions?|quer(y|ies)|documents?|passages?|body|messages?|inputs?|products?|terms?|keywords?|prompts?|abstracts?|summary|answers?|tweets?|word|0|[a-z]+(_[a-z\d]+)+)\s*$/i;
const ROWS_TO_SEARCH = 20;

/** True if the first row is like those below it. */
function looksLikeData(first: string[], below: string[][], isRowForRow: boolean = false): boolean {
  if (first.some((cell) => USUAL_COLUMN.test(cell))) return false;
  if (first.length === 1 && isRowForRow) return !TEXT_COLUMN.test(first[0]);
  if (first.length === 1) return first[0].trim().split(/\s+/).length > 3;
  // pandas numbers columns that have no names.
  if (first.filter((cell) => cell !== '').every((cell, index) => cell === String(index))) return false;
  const others = below.filter((cells) => String(cells) !== String(first));
  const fitsColumn = (cell: string, column: number): boolean =>
    NUMBER.test(cell)
      ? others.every((cells) => NUMBER.test(cells[column] ?? ''))
      : others.some((cells) => cells[column] === cell);
  const isFilled = (cell: string): boolean => cell.trim() !== '';
  const isNameOverNumbers = (cell: string, column: number): boolean =>
    isFilled(cell) && !NUMBER.test(cell) && others.every((cells) => NUMBER.test(cells[column] ?? ''));
  return (
    !first.some(isNameOverNumbers) && first.some((cell, column) => isFilled(cell) && fitsColumn(cell, column))
  );
}

function isTotals(cells: string[]): boolean {
  const others = cells.filter((cell) => cell.trim() !== '' && !TOTAL.test(cell));
  return (
    cells.length > 1 && cells.some((cell) => TOTAL.test(cell)) && others.every((cell) => NUMBER.test(cell))
  );
}

/** Turns rows of cells into records, as they arrive. */
export class Grid {
  private readonly header: string[] = [];
  /** Rows up to this one are titles, or the header. */
  private readonly headerNumber: number = 0;
  /** What may be a row of totals, until a later row shows that it is not the last. */
  private held: Cells | undefined;
  private blanks: number[] = [];

  constructor(
    sample: Cells[],
    private readonly unit: Place['unit'],
    private readonly reading: Reading,
  ) {
    const rows = sample.filter(({ cells }) => filledIn(cells) > 0).slice(0, 200);
    const { width } = usualWidth(rows);
    const fullest = Math.max(...rows.slice(0, ROWS_TO_SEARCH).map(({ cells }) => filledIn(cells)));
    // A title has fewer cells than a header, which may lack only the name of an index column.
    const isHeader = ({ cells }: Cells): boolean =>
      !cells[0].startsWith('# ') &&
      cells.length >= width - 1 &&
      filledIn(cells) >= Math.min(fullest, Math.max(2, fullest - 1));
    const first = Math.max(0, rows.findIndex(isHeader));
    // A header may have a row of group names above it.
    const usualNames = (row?: Cells): number =>
      row?.cells.filter((cell) => USUAL_COLUMN.test(cell)).length ?? 0;
    const at = usualNames(rows[first]) === 0 && usualNames(rows[first + 1]) > 1 ? first + 1 : first;
    if (rows.length === 0) return;
    const { findings, options, source } = reading;
    for (const title of rows.slice(0, at)) {
      findings.leaveOut(this.placeOf(title.number), 'a title above the table');
    }

    const { cells, number } = rows[at];
    findings.lacksHeader = !(
      options.header ??
      !looksLikeData(
        cells,
        rows.slice(at + 1).map((row) => row.cells),
        options.isRowForRow,
      )
    );
    this.header = cells.map((name, index) => (findings.lacksHeader ? `column_${index + 1}` : name.trim()));
    this.headerNumber = findings.lacksHeader ? number - 1 : number;
    if (findings.lacksHeader && options.header === undefined) {
      findings.remark(
        `${unit} ${number} looks like data, so the columns are numbered; if it is a header, pass --header yes`,
      );
    }
    if (
      !findings.lacksHeader &&
      options.isRowForRow &&
      options.header === undefined &&
      cells.length === 1 &&
      !USUAL_COLUMN.test(cells[0])
    ) {
      findings.remark(`${unit} ${number} is taken for a header; if it is data, pass --header no`);
    }
    const repeated = this.header.find((name, index) => name !== '' && this.header.indexOf(name) < index);
    if (repeated !== undefined) {
      throw new InputError(`${source} has two columns called '${repeated}'. Rename one.`);
    }
  }

  private placeOf(number: number): Place {
    return { source: this.reading.source, unit: this.unit, number };
  }

  private toRow({ number, cells }: Cells): Row {
    const { header } = this;
    const fits =
      cells.length === header.length ||
      filledIn(cells.slice(header.length)) + filledIn(header.slice(cells.length)) === 0;
    if (!fits) {
      throw errorAt(
        this.placeOf(number),
        `there are ${cells.length} cells, but the header has ${header.length}. Put quotes around text that holds the delimiter, or name the delimiter with --delimiter.`,
      );
    }
    const values: Row['values'] = {};
    for (const [index, name] of header.entries()) if (name !== '') values[name] = cells[index];
    return { source: this.reading.source, unit: this.unit, number, values };
  }

  rows(batch: readonly Cells[]): Row[] {
    const { header } = this;
    const { findings, options } = this.reading;
    const rows: Row[] = [];
    for (const row of batch) {
      if (row.number <= this.headerNumber) continue;
      if (filledIn(row.cells) === 0) {
        // With one column, a blank line is a row whose text is missing.
        if (header.length === 1) this.blanks.push(row.number);
        continue;
      }
      for (const number of this.blanks.splice(0)) {
        if (options.isRowForRow) rows.push(this.toRow({ number, cells: [''] }));
        else findings.leaveOut(this.placeOf(number), 'empty');
      }
      if (header.length > 1 && row.cells.every((cell, index) => cell.trim() === header[index])) {
        findings.leaveOut(this.placeOf(row.number), 'the header again');
        continue;
      }
      if (this.held) rows.push(this.toRow(this.held));
      this.held = isTotals(row.cells) ? row : undefined;
      if (!this.held) rows.push(this.toRow(row));
    }
    return rows;
  }

  /** After the last batch. */
  finish(): void {
    if (this.held) this.reading.findings.leaveOut(this.placeOf(this.held.number), 'a row of totals');
  }
}
