// CSV and TSV as spreadsheets and people write them.
import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { type Cells, CellSplitter, filledIn, NO_DELIMITER, usualWidth } from './cells.js';
import { Grid, USUAL_COLUMN } from './grid.js';
import { errorAt, type Reading, type Row, type RowBatches } from './reading.js';
import type { Lines } from './text-stream.js';

const DELIMITERS = [',', '\t', ';', '|'];
/** Around a table that was copied from a chat. */
const FENCE = /^```\w*$/;
const DELIMITER_NAMES: Partial<Record<string, string>> = { tab: '\t', '\\t': '\t', none: NO_DELIMITER };

function namedDelimiter(given: string): string {
  const delimiter = DELIMITER_NAMES[given] ?? given;
  if (delimiter.length === 1) return delimiter;
  throw new InputError(`--delimiter takes one character, 'tab' or 'none', but got '${given}'.`);
}

function sampleRows(sample: string[], delimiter: string, hasQuotes: boolean): Cells[] {
  return new CellSplitter(delimiter, hasQuotes)
    .split(sample, true)
    .filter(({ cells }) => filledIn(cells) > 0);
}

/** The share of rows that agree on a width above 1. */
function fitOf(sample: string[], delimiter: string): number {
  const rows = sampleRows(sample, delimiter, true).slice(0, 200);
  const { width, share } = usualWidth(rows);
  if (rows.length === 0 || rows[0].cells.length > 1) return width > 1 ? share : share / 100;
  // The first line is a title, or else the name of the only column.
  const below = usualWidth(
    rows.slice(
      Math.max(
        0,
        rows.findIndex(({ cells }) => cells.length > 1),
      ),
    ),
  );
  const isTitle = below.width > 1 && below.share >= 0.9 && !USUAL_COLUMN.test(rows[0].cells[0]);
  return isTitle ? share : 0;
}

function detectDelimiter(sample: string[]): string {
  const fits = DELIMITERS.map((delimiter) => fitOf(sample, delimiter));
  const best = Math.max(...fits);
  return best > 0 ? DELIMITERS[fits.indexOf(best)] : NO_DELIMITER;
}

/** True if the lines of one quoted cell would each be a whole row, were the quotes text. */
function mayHideRows({ span, cells }: Cells, delimiter: string): boolean {
  const isWholeRow = (line: string): boolean => line === '' || line.split(delimiter).length === cells.length;
  return span !== undefined && cells.length > 1 && span.every(isWholeRow);
}

/** Tab-separated files are often written with no quoting at all. */
function detectQuotes(sample: string[], delimiter: string): boolean {
  if (delimiter !== '\t') return true;
  return !sampleRows(sample, delimiter, true).some(
    (row) => row.isIrregular === true || mayHideRows(row, delimiter),
  );
}

/** Refuses a quoted cell whose lines hold what other rows hold in another column: it may be two stray quotes. */
function strayQuoteCheck(sample: Cells[], delimiter: string, { source }: Reading): (row: Cells) => void {
  const columns = range(usualWidth(sample).width).map(
    (column) => new Set(sample.map(({ cells }) => cells[column])),
  );
  return (row) => {
    if (!row.span || !mayHideRows(row, delimiter)) return;
    const lines = row.span.filter((line) => line !== '').map((line) => line.split(delimiter));
    const isKnown = (cell: string, values: Set<string>): boolean =>
      /^[^"]+$/.test(cell) && (values.has(cell) || /^\d$/.test(cell));
    const repeats = columns.some((values, column) =>
      lines.every((cells) => isKnown(cells[column] ?? '', values)),
    );
    if (!repeats && delimiter !== '\t') return;
    throw errorAt(
      { source, unit: 'line', number: row.number },
      `a quote opens here and closes on line ${row.number + row.span.length - 1}, but each line looks like a row. Pass --quotes no if the quotes are text, or --quotes yes if this is one cell.`,
    );
  };
}

/** The rows of CSV or TSV. `start` is the file's first lines, which `text` begins with too. */
export async function* readDelimited(
  text: AsyncIterable<Lines>,
  start: string[],
  reading: Reading,
): RowBatches {
  const { options, findings } = reading;
  // Excel names the delimiter in a first line of its own.
  const declared = /^"?sep=(.)"?$/.exec(start[0] ?? '')?.[1];
  const isFenced = FENCE.test(start[0] ?? '');
  const withoutFences = (lines: string[]): string[] =>
    isFenced ? lines.map((line) => line.replace(FENCE, '')) : lines;
  const sample = declared ? start.with(0, '') : withoutFences(start);
  const delimiter = namedDelimiter(options.delimiter ?? declared ?? detectDelimiter(sample));
  const hasQuotes = options.quotes ?? detectQuotes(sample, delimiter);
  findings.delimiter = delimiter;
  if (!hasQuotes && options.quotes === undefined) {
    findings.remark('quotes are read as text; if they enclose cells, pass --quotes yes');
  }

  const sampled = sampleRows(sample, delimiter, hasQuotes);
  const grid = new Grid(sampled, 'line', reading);
  const check = strayQuoteCheck(sampled, delimiter, reading);
  const splitter = new CellSplitter(delimiter, hasQuotes);
  const rowsOf = (lines: string[], isLast: boolean): Row[] => {
    const split = splitter.split(withoutFences(lines), isLast);
    if (options.quotes === undefined) split.forEach(check);
    return grid.rows(split);
  };
  for await (const { lines } of text) yield rowsOf(lines, false);
  yield rowsOf([], true);
  grid.finish();
}
