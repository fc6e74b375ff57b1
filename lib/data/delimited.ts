// CSV and TSV as spreadsheets and people write them.
import { type Options, parse } from 'csv-parse/sync';
import { InputError, messageOf } from '../common/errors.js';
import type { Row } from './table.js';

const DELIMITERS = [',', '\t', ';', '|'];

interface Line {
  line: number;
  cells: string[];
}

const filled = (cells: string[]): number => cells.filter((cell) => cell.trim() !== '').length;

function linesOf(text: string, options: Options): Line[] {
  let next = 1;
  const lines: Line[] = [];
  const note = (cells: string[], { lines: last }: { lines: number }): null => {
    if (filled(cells) > 0) lines.push({ line: next, cells });
    next = last + 1;
    return null;
  };
  parse(text, { relax_column_count: true, record_delimiter: '\n', on_record: note, ...options });
  return lines;
}

/** The commonest number of cells in a line, and the share of lines that have it. */
function widthOf(lines: Line[]): { width: number; share: number } {
  const counts = new Map<number, number>();
  for (const { cells } of lines) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width, count] = [...counts].reduce((best, entry) => (entry[1] > best[1] ? entry : best), [0, 0]);
  return { width, share: count / Math.max(1, lines.length) };
}

/** Strictly quoted if that reads; else with stray quotes as text, which tab-separated files never escape. */
function parseWith(text: string, delimiter: string, to?: number): Line[] {
  try {
    return linesOf(text, { delimiter, to });
  } catch {
    return linesOf(
      text,
      delimiter === '\t'
        ? { delimiter, to, quote: false }
        : { delimiter, to, relax_quotes: true, ltrim: true },
    );
  }
}

function detectDelimiter(text: string): string {
  const scores = DELIMITERS.map((delimiter) => {
    try {
      const lines = parseWith(
        text.slice(0, text.indexOf('\n', 100_000) + 1 || undefined).replace(/$/, '\n'),
        delimiter,
      ).slice(0, 200);
      const { width, share } = widthOf(lines);
      return width > 1 ? share : 0;
    } catch {
      return text.slice(0, text.indexOf('\n')).includes(delimiter) ? 0.9 : 0;
    }
  });
  return DELIMITERS[scores.indexOf(Math.max(...scores))];
}

/** The rows of CSV or TSV text. */
export function readDelimited(given: string, file: string): Row[] {
  // Excel names the delimiter in a first line of its own.
  const [hint = '', declared] = /^"?sep=(.)"?(?=\r?\n|\r)/.exec(given) ?? [];
  const text = given.slice(hint.length).replace(/\r\n?/g, '\n').replace('\x1a', '');
  let lines: Line[];
  try {
    lines = parseWith(text, declared ?? detectDelimiter(text));
  } catch (error) {
    throw new InputError(`${file} is not valid CSV: ${messageOf(error)}`);
  }
  const { width } = widthOf(lines);
  const fullest = Math.max(...lines.slice(0, 20).map(({ cells }) => filled(cells)));
  // A title has fewer cells than a header, which may lack only the name of an index column.
  const headerAt = lines.findIndex(
    ({ cells }) =>
      cells.length >= width - 1 &&
      filled(cells) >= Math.min(fullest, Math.max(2, fullest - 1)) &&
      !cells[0].startsWith('# '),
  );
  if (headerAt < 0) return [];
  const header = lines[headerAt].cells.map((name) => name.trim());
  const repeated = header.find((name, index) => name !== '' && header.indexOf(name) < index);
  if (repeated !== undefined) {
    throw new InputError(`${file} has two columns called '${repeated}'. Rename one.`);
  }
  const isHeaderAgain = ({ cells }: Line): boolean =>
    cells.every((cell, index) => cell.trim() === header[index]);

  return lines
    .slice(headerAt + 1)
    .filter((line) => !isHeaderAgain(line))
    .map(({ line, cells }) => {
      if (filled(cells.slice(header.length)) > 0 || filled(header.slice(cells.length)) > 0) {
        throw new InputError(
          `${file}, line ${line}: there are ${cells.length} cells, but the header has ${header.length}. Put quotes around text that holds the delimiter.`,
        );
      }
      return {
        place: `line ${line}`,
        values: Object.fromEntries(
          header.flatMap((name, index) => (name === '' ? [] : [[name, cells[index]]])),
        ),
      };
    });
}
