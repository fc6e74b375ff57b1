// The one reader of data files. A format is told by its content, and by its name only where that cannot tell.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { BinaryFile } from '../../common/binary-file.js';
import { checkText, InputError, listSome, warn } from '../../common/errors.js';
import { reading } from '../../common/files.js';
import { checkPositiveInteger } from '../../common/numbers.js';
import { checkOptions, present } from '../../common/objects.js';
import type { HubDataset } from '../../hub/dataset.js';
import { readSentences, wordLayoutOf } from './conll.js';
import { readDelimited } from './delimited.js';
import { readExcel } from './excel.js';
import { USUAL_COLUMN } from './grid.js';
import { readJsonRows } from './json.js';
import { readParquet } from './parquet.js';
import {
  Findings,
  READ_OPTION_NAMES,
  type Reading,
  type ReadOptions,
  type Row,
  type RowBatches,
} from './reading.js';
import { Table, type TablePart } from './table.js';
import { type Lines, linesOf, peek, textOf } from './text-stream.js';

const SAMPLE_LINES = 2000;

async function* readPlainLines(text: AsyncIterable<Lines>, { source, options }: Reading): RowBatches {
  const rowOf = (number: number, line: string): Row => ({
    source,
    unit: 'line',
    number,
    values: { text: line },
  });
  // Blank lines at the end are no rows, so they wait for a line with text.
  let next = 1;
  for await (const { first, lines } of text) {
    const rows: Row[] = [];
    for (const [index, line] of lines.entries()) {
      if (!line.trim()) continue;
      for (; options.isRowForRow && next < first + index; next++) rows.push(rowOf(next, ''));
      rows.push(rowOf(first + index, line));
      next = first + index + 1;
    }
    yield rows;
  }
}

function isPlainText(sample: string[], { source, options }: Reading): boolean {
  const isTabular =
    options.delimiter !== undefined || /\S\t/.test(sample[0] ?? '') || /^\t[^\t]+\t/.test(sample[0] ?? '');
  const names = (sample[0] ?? '').replaceAll('"', '').split(/[,;]/);
  const isHeader = names.length > 1 && names.every((name) => USUAL_COLUMN.test(name));
  return /\.txt(\.gz)?$/i.test(source) && !isTabular && !isHeader;
}

async function* readTextRows(reading: Reading): RowBatches {
  const { source, options } = reading;
  const pieces = textOf(reading);
  try {
    const text = await peek(pieces, 1);
    const opening = text.start[0].slice(0, 4096);
    if (opening.split('\0').length > 2 + opening.split('\n').length) {
      throw new InputError(`${source} is no text. Save it as CSV, JSON Lines, Parquet or .xlsx.`);
    }
    if (/^\s*<(!doctype|html|\?xml)/i.test(opening) && !/\.txt$/i.test(source)) {
      throw new InputError(`${source} is a web page or XML. Download the raw file, or save it as CSV.`);
    }
    if (/^\s*(\{\s*["}]|\[\s*[{\]])/.test(opening) || /\.(jsonl?|ndjson)(\.gz)?$/i.test(source)) {
      yield* readJsonRows(text.all, reading);
      return;
    }
    const { start, all } = await peek(linesOf(text.all, source), 2);
    const sample = start.flatMap(({ lines }) => lines).slice(0, SAMPLE_LINES);
    const words = options.delimiter === undefined ? wordLayoutOf(sample, source) : undefined;
    if (words) yield* readSentences(all, words, reading);
    else if (isPlainText(sample, reading)) yield* readPlainLines(all, reading);
    else yield* readDelimited(all, sample, reading);
  } finally {
    await pieces.return(undefined);
  }
}

function readRows(reading: Reading): RowBatches {
  const file = new BinaryFile(reading.file, 'data file');
  if (file.startsWith('PAR1')) return readParquet(reading);
  if (file.startsWith('PK\x03\x04')) return readExcel(reading);
  if (file.startsWith('\xd0\xcf\x11\xe0')) {
    throw new InputError(
      `${reading.source} is an .xls workbook, or one with a password. Save it as .xlsx without one, or as CSV.`,
    );
  }
  return readTextRows(reading);
}

/** A pipe can be read only once, so it is copied. */
async function rereadable(file: string): Promise<string> {
  const stats = reading(file, 'data file', () => fs.statSync(file));
  if (stats.isFile() || stats.isDirectory()) return file;
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-'));
  process.once('exit', () => fs.rmSync(folder, { recursive: true, force: true }));
  await fs.promises.writeFile(path.join(folder, 'data'), fs.createReadStream(file));
  return path.join(folder, 'data');
}

/** A data file, ready to be read row by row. */
export async function openTable(source: string, options: ReadOptions = {}): Promise<Table> {
  const file = await rereadable(source);
  const findings = new Findings(source);
  return Table.open(source, findings, [() => readRows({ file, source, options, findings })]);
}

/** The first of `splits` that a hub dataset has. Each of its files is downloaded when reading reaches it. */
export function openHubTable(
  dataset: HubDataset,
  splits: readonly string[],
  options: ReadOptions = {},
): Promise<Table> {
  const split = splits.find((name) => dataset.splits.get(name)?.length);
  if (split === undefined) {
    throw new InputError(
      `'${dataset.name}' has no split '${splits[0]}'. Its splits are ${listSome([...dataset.splits.keys()])}.`,
    );
  }
  const title = `${dataset.name} (${split})`;
  const findings = new Findings(title);
  const parts = present(dataset.splits.get(split)).map(
    (name): TablePart =>
      async function* () {
        yield* readRows({
          file: await dataset.fetch(name),
          source: `${dataset.name}/${name}`,
          options,
          findings,
        });
      },
  );
  return Table.open(title, findings, parts);
}

/**
 * The rows that the commands would read from a CSV, TSV, JSON, JSON Lines, Parquet, Excel, CoNLL or
 * text file, gzipped or not. Cells of CSV and Excel files are strings. Guesses, and rows that were
 * left out, are reported as warnings. `limit` stops reading after so many rows.
 *
 * @example
 * ```ts
 * import { data } from 'sparsetorch';
 *
 * const rows = await data.readTable('examples.csv'); // [{ text: 'Lovely.', label: 'positive' }, ...]
 * ```
 */
export async function readTable(
  file: string,
  options: ReadOptions & { limit?: number } = {},
): Promise<Record<string, unknown>[]> {
  checkText("readTable's path", file);
  checkOptions('readTable', options, [...READ_OPTION_NAMES, 'limit']);
  if (options.limit !== undefined) checkPositiveInteger('limit', options.limit);
  for (const name of ['encoding', 'delimiter', 'sheet'] as const) checkText(name, options[name] ?? '');
  const table = await openTable(file, options);
  const rows: Record<string, unknown>[] = [];
  await table.head(options.limit).forEach(({ values }) => rows.push(values));
  for (const finding of table.findings.describe()) warn(`${file}: ${finding}.`);
  return rows;
}
