// A table of docs/performance.md: what measures it, and how it gets into the page.
import fs from 'node:fs';
import prettier from 'prettier';

const PAGE = 'docs/performance.md';

/** What a table's measurements may use. */
export interface Setting {
  /** Has the peers. */
  python: string;
  isWanted: (caseName: string) => boolean;
}

/** One table, which has its name in the page. */
export interface Table {
  /** A heading that ends in a colon is of a column of numbers. */
  columns: string[];
  /** The parts that can be run alone, by name. */
  cases?: string[];
  /** Environment variables that it cannot run without, and what each must name. */
  needs?: Record<string, string>;
  /** The Python packages whose versions stand under it. */
  peers: string[];
  rows(setting: Setting): AsyncIterable<string[]> | Iterable<string[]>;
}

/** One row as Markdown. */
export const line = (cells: string[]): string => `| ${cells.join(' | ')} |`;

/** A table's first two lines as Markdown. */
export function heading({ columns }: Table): string {
  const names = columns.map((name) => name.replace(/:$/, ''));
  const alignments = columns.map((name) => (name.endsWith(':') ? '--:' : '---'));
  return `${line(names)}\n${line(alignments)}`;
}

/** Puts `markdown` between the page's two comments for this table. */
export async function rewritePage(name: string, markdown: string): Promise<void> {
  const page = fs.readFileSync(PAGE, 'utf8');
  const place = new RegExp(`(?<=<!-- bench ${name} -->)[^]*?(?=<!-- end -->)`);
  if (!place.test(page)) throw new Error(`${PAGE} has no <!-- bench ${name} --> and <!-- end -->.`);
  const options = { ...(await prettier.resolveConfig(PAGE)), filepath: PAGE };
  const rewritten = page.replace(place, () => `\n\n${markdown}\n\n`);
  fs.writeFileSync(PAGE, await prettier.format(rewritten, options));
}
