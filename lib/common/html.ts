// What our pages share. They have no scripts and fetch nothing.
import { percent } from './units.js';

/** Text that stays text inside a page. */
export const escaped = (text: string): string =>
  text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

/** Follows the reader's light or dark theme. */
export const STYLE = `
:root { color-scheme: light dark; --accent: #3b82c4; --faint: #8884; }
body { font: 15px/1.4 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.4em; overflow-wrap: anywhere; } h2 { font-size: 1.1em; margin-top: 1.6em; }
.row { display: flex; flex-wrap: wrap; gap: 1em; } .row > * { flex: 1 1 9em; margin: 0; }
.total { border: 1px solid var(--faint); border-radius: 6px; padding: .6em 1em; } .total b { display: block; font-size: 1.5em; }
.row > figure { flex-basis: 17em; max-width: 30em; } svg text { fill: currentColor; font-size: 11px; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25em .6em; text-align: right; border-bottom: 1px solid var(--faint); white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
.bar { display: inline-block; width: 5em; height: .7em; margin-left: .5em; background: linear-gradient(to right, var(--accent) var(--share), var(--faint) 0); }
small { opacity: .7; }`;

/** A small bar that is filled to a share. */
export const bar = (share: number): string =>
  `<span class="bar" style="--share: ${percent(share || 0)}"></span>`;

/** Cells are text, unless they are marked as markup. */
export function table(
  [headings, ...rows]: (string | { markup: string })[][],
  className: string = '',
): string {
  const rowOf = (cells: typeof headings, tag: string): string =>
    `<tr>${cells.map((cell) => `<${tag}>${typeof cell === 'string' ? escaped(cell) : cell.markup}</${tag}>`).join('')}</tr>`;
  return `<div class="scroll"><table class="${className}">${rowOf(headings, 'th')}\n${rows.map((cells) => rowOf(cells, 'td')).join('\n')}</table></div>`;
}
