// Lists and dictionaries in a cell, as JSON has them or as Python and NumPy print them.
import { range } from '../../common/numbers.js';
import { asText, type Json } from '../../common/objects.js';
import { MAX_NESTING } from './reading.js';

const TOKEN =
  /"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\bdtype=[^)]*\)|array\(|np\.\w+\(|[[\]{}]|[^\s,:[\]{}()][^\s,[\]{}()]*/gs;
const ESCAPES: Partial<Record<string, string>> = { n: '\n', t: '\t', r: '\r', b: '\b', f: '\f' };
const WORDS = new Map<string, Json>([
  ['None', null],
  ['null', null],
  ['True', true],
  ['true', true],
  ['False', false],
  ['false', false],
]);

function unescaped(quoted: string): string {
  return quoted
    .slice(1, -1)
    .replace(
      /\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4}|.)/gs,
      (_, escape: string) =>
        escape.length > 1 ? String.fromCodePoint(parseInt(escape.slice(1), 16)) : (ESCAPES[escape] ?? escape),
    );
}

function scalar(token: string): Json {
  if (/^(["']).*\1$/s.test(token)) return unescaped(token);
  const word = WORDS.get(token);
  return word === undefined ? token : word;
}

function dictionary(items: Json[]): Json {
  return Object.fromEntries(
    range(items.length >> 1).map((pair) => [asText(items[2 * pair]), items[2 * pair + 1]]),
  );
}

/** The value that the text spells, with numbers left as text; `undefined` if it is no list or dictionary. */
export function parseLiteral(text: string): Json | undefined {
  if (!/^\s*[[{]/.test(text) || !/[\]}]\s*$/.test(text)) return undefined;
  const open: Json[][] = [[]];
  for (const [token] of text.matchAll(TOKEN)) {
    if (token.endsWith('(') || token.startsWith('dtype=')) continue;
    if (token === '[' || token === '{') {
      open.push([]);
      if (open.length > MAX_NESTING) return undefined;
      continue;
    }
    const items = token === ']' || token === '}' ? open.pop() : undefined;
    if (open.length === 0) return undefined;
    const value = items && token === '}' ? dictionary(items) : items;
    open[open.length - 1].push(value ?? scalar(token));
  }
  return open.length === 1 && open[0].length === 1 ? open[0][0] : undefined;
}
