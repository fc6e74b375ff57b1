import path from 'node:path';
import { printable } from '../common/errors.js';
import { ownRank } from '../distributed/environment.js';

/** Aligned columns: the first `textColumns` to the left, the others to the right. */
export function table(rows: string[][], textColumns: number = 1): string {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0].map((_, column) =>
    cells.reduce((width, row) => Math.max(width, row[column].length), 0),
  );
  const align = (cell: string, column: number): string =>
    column < textColumns ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return cells.map((row) => row.map(align).join('  ').trimEnd()).join('\n');
}

/** Prints a command's result to stdout, for machines or for people. Of several ranks, the first does. */
export function report(json: boolean | undefined, data: unknown, text: () => string): void {
  if (ownRank() === 0) console.log(json ? JSON.stringify(data, null, 2) : text());
}

/** Where a command that writes one file puts it. With `--output-dir` it has a default name; with neither flag, there is none. */
export function outputPath(
  outputDir: string | undefined,
  file: string | undefined,
  defaultName: string,
): string | undefined {
  if (outputDir === undefined || path.isAbsolute(file ?? '')) return file;
  return path.join(outputDir, file ?? defaultName);
}
