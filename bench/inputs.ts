// The real data that tables are measured on, and the command line that prepares their models.
import { execFileSync } from 'node:child_process';
import path from 'node:path';
import { data } from 'sparsetorch';

/** For a table's `needs`. */
export const DATA_FOLDER = { BENCH_DATA: 'a folder with sst2, banking77, nlupp, stsb and wikitext2' };

/** A file in BENCH_DATA. */
export const dataFile = (name: string): string => path.join(process.env.BENCH_DATA ?? '', name);

/** WikiText's passages that have `length` tokens, cut to that. */
export async function passages(model: string, length: number): Promise<number[][]> {
  const tokenizer = data.Tokenizer.fromPretrained(model);
  const texts = (await data.readTable(dataFile('wikitext2/validation.txt'))).map(({ text }) => String(text));
  const rows = await Promise.all(texts.map((text) => tokenizer.encode(text, { maxLength: length })));
  return rows.filter((row) => row.length === length).map((row) => row.map(({ id }) => id));
}

/** Runs the command line. */
export function command(...args: string[]): void {
  execFileSync(process.execPath, ['dist/cli/main.js', ...args], { stdio: ['ignore', 2, 2] });
}
