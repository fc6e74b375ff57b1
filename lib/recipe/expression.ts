// The arithmetic inside eval(...), with Python's precedence and semantics. It runs no JavaScript.
import { describeValue, InputError } from '../common/errors.js';
import { roundHalfEven } from '../common/numbers.js';
import type { Json } from '../common/objects.js';
import { suggest } from '../common/spelling.js';

const MAX_DEPTH = 100;
const TOKEN = /\s*((?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?|[\p{L}_][\p{L}\d_]*|\*\*|\/\/|\S)/guy;
const DECIMAL = /^\s*[+-]?(\d[\d_]*\.?[\d_]*|\.\d[\d_]*)([eE][+-]?\d+)?\s*$/;

/** The number that a string spells, as Python's `float` reads it. */
export function parseDecimal(text: string): number | undefined {
  const value = DECIMAL.test(text) ? Number(text.replaceAll('_', '')) : NaN;
  return Number.isFinite(value) ? value : undefined;
}

function modulo(a: number, b: number): number {
  const rest = a % b;
  return rest !== 0 && rest < 0 !== b < 0 ? rest + b : rest;
}

/** By the exact decimal value of the double, so `round(2.675, 2)` is 2.67; true ties go to even. */
function roundTo(x: number, digits: number = 0): number {
  if (digits <= 0) return roundHalfEven(x / 10 ** -digits) * 10 ** -digits;
  if (digits > 50) return x;
  const isTie = /^50*$/.test(x.toFixed(100).split('.')[1]?.slice(digits) ?? '');
  return isTie ? roundHalfEven(x * 10 ** digits) / 10 ** digits : Number(x.toFixed(digits));
}

const OPERATORS: Record<string, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
  '//': (a, b) => Math.round((a - modulo(a, b)) / b),
  '%': modulo,
  '**': (a, b) => a ** b,
};

const FUNCTIONS = new Map<string, { most: number; apply: (...args: number[]) => number }>([
  ['abs', { most: 1, apply: Math.abs }],
  ['float', { most: 1, apply: (x) => x }],
  ['int', { most: 1, apply: Math.trunc }],
  ['min', { most: 1000, apply: Math.min }],
  ['max', { most: 1000, apply: Math.max }],
  ['round', { most: 2, apply: roundTo }],
]);

function toNumber(value: Json): number {
  if (typeof value === 'number' || typeof value === 'boolean') return Number(value);
  const number = typeof value === 'string' ? parseDecimal(value) : undefined;
  if (number === undefined) {
    throw new InputError(`arithmetic needs numbers, but got ${describeValue(value)}.`);
  }
  return number;
}

function operate(operator: string, left: Json, right: Json): number {
  const a = toNumber(left);
  const b = toNumber(right);
  if (b === 0 && ['/', '//', '%'].includes(operator)) throw new InputError('it divides by zero.');
  const result = OPERATORS[operator](a, b);
  if (!Number.isFinite(result)) throw new InputError(`${a} ${operator} ${b} is not a finite number.`);
  return result + 0;
}

/** A lone variable may hold any value; everything else is numbers. */
export function evaluateExpression(source: string, variable: (name: string) => Json): Json {
  const tokens = [...source.matchAll(TOKEN)].map((match) => match[1]);
  let position = 0;
  let depth = 0;

  const take = (...wanted: string[]): string | undefined =>
    wanted.includes(tokens[position]) ? tokens[position++] : undefined;
  const unexpected = (): InputError =>
    new InputError(
      `${position < tokens.length ? `'${tokens[position]}' is out of place` : 'it ends too early'}. ` +
        'It may hold numbers, variables, + - * / // % ** and abs, float, int, min, max, round.',
    );
  const closed = <Value>(value: Value): Value => {
    if (!take(')')) throw unexpected();
    return value;
  };
  const chain = (operators: string[], operand: () => Json): Json => {
    let value = operand();
    for (let operator = take(...operators); operator; operator = take(...operators)) {
      value = operate(operator, value, operand());
    }
    return value;
  };

  const sum = (): Json => chain(['+', '-'], () => chain(['*', '/', '//', '%'], signed));

  function signed(): Json {
    if (++depth > MAX_DEPTH) throw new InputError(`it nests more than ${MAX_DEPTH} deep.`);
    const sign = take('+', '-');
    let value = sign ? operate(sign, 0, signed()) : atom();
    if (!sign && take('**')) value = operate('**', value, signed());
    depth--;
    return value;
  }

  function atom(): Json {
    if (take('(')) return closed(sum());
    const token = tokens[position] ?? '';
    if (!/^([\p{L}\d_]|\.\d)/u.test(token)) throw unexpected();
    position++;
    if (token === 'True' || token === 'False') return token === 'True';
    return parseDecimal(token) ?? (take('(') ? application(token) : variable(token));
  }

  function application(name: string): number {
    const known = FUNCTIONS.get(name);
    if (!known) throw new InputError(`there is no function '${name}'.${suggest(name, FUNCTIONS.keys())}`);
    const given = [sum()];
    while (take(',')) given.push(sum());
    const args = closed(given).flat().map(toNumber);
    if (args.length === 0 || args.length > known.most) {
      throw new InputError(`${name}() cannot take ${args.length} arguments.`);
    }
    return known.apply(...args) + 0;
  }

  const value = sum();
  if (position < tokens.length) throw unexpected();
  return value;
}
