import { InputError, messageOf } from '../common/errors.js';

const compiled = new Map<string, RegExp>();

/** An escape, a character class, or one of the constructs that JavaScript spells differently. */
const TOKEN = /\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\(\?P<|\(\?P=(\w+)\)|\(\?#[^)]*\)|\{,(\d+)\}/gs;

function translateToken(token: string, backReference?: string, atMost?: string): string {
  if (backReference) return `\\k<${backReference}>`;
  if (atMost) return `{0,${atMost}}`;
  if (token.startsWith('(?#')) return '';
  // Python reads a leading ']' in a class as a character.
  if (token.startsWith('[')) return token.replace(/^(\[\^?)\](?=.)/s, '$1\\]');
  return { '(?P<': '(?<', '\\A': '^', '\\Z': '$' }[token] ?? token;
}

/** A Python regular expression, anchored at the start only, as `re.match` is. */
function compile(source: string): RegExp {
  const [prefix = '', flags = ''] = /^\(\?([aimsu]+)\)/.exec(source) ?? [];
  try {
    return new RegExp(
      source.slice(prefix.length).replace(TOKEN, translateToken),
      `y${flags.replace(/[au]/g, '')}`,
    );
  } catch (error) {
    throw new InputError(
      `'re:${source}' is not a valid regular expression:${messageOf(error).split(':').at(-1)}.`,
    );
  }
}

/** `re:` marks a regular expression; any other pattern is an exact name. */
export function matchesName(name: string, pattern: string): boolean {
  if (!pattern.startsWith('re:')) return name === pattern;
  const expression = compiled.get(pattern) ?? compile(pattern.slice(3));
  compiled.set(pattern, expression);
  expression.lastIndex = 0;
  return expression.test(name);
}

/** The longest run of whole dotted parts that all names start with; `''` if there is none. */
export function getLowestCommonAncestorName(names: Iterable<string | null | undefined>): string {
  const [first = [], ...others] = [...names]
    .filter((name) => typeof name === 'string')
    .map((name) => name.split('.'));
  const differing = first.findIndex((part, index) => others.some((parts) => parts[index] !== part));
  return (differing < 0 ? first : first.slice(0, differing)).join('.');
}
