import { load } from 'js-yaml';
import { InputError, messageOf } from '../common/errors.js';
import { asText, isPlainObject, type Json } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { RecipeError } from './errors.js';
import { evaluateExpression } from './expression.js';
import { keyName, type Pair, type YamlNode } from './yaml-tree.js';

/** An object, JSON text, or `a=1,b=2`. */
export type RecipeVariables = Readonly<Record<string, Json>> | string;

/** Aliases of aliases multiply, so count the values that a recipe expands to. */
const MAX_VALUES = 1_000_000;
const MAX_CHAIN = 200;

/** Variables by name, from any of the forms that they may be given in. */
export function parseOverrides(overrides: RecipeVariables): Readonly<Record<string, Json>> {
  if (typeof overrides !== 'string') return overrides;
  const refuse = (reason: string): RecipeError =>
    new RecipeError(`Cannot read the recipe arguments '${overrides}': ${reason}. Write JSON, or a=1,b=2.`);
  const parse = (text: string): Json => {
    try {
      return load(text) as Json;
    } catch (error) {
      throw refuse(messageOf(error).split('\n')[0]);
    }
  };
  if (overrides.trim().startsWith('{')) {
    const parsed = parse(overrides);
    if (isPlainObject(parsed)) return parsed;
  }
  // Splits only at a comma that a name and '=' follow, so lists keep theirs.
  const assignments = overrides.split(/,(?=\s*[\w.-]+\s*=|\s*$)/).filter((part) => part.trim());
  return Object.fromEntries(
    assignments.map((assignment) => {
      const [, name, value] = /^\s*([\w.-]+)\s*=(.+)$/s.exec(assignment) ?? [];
      if (!name) throw refuse(`'${assignment}' is no assignment`);
      return [name, parse(value)];
    }),
  );
}

/** The variables of a recipe or one of its stages. It turns nodes into plain values. */
export class Variables {
  private readonly nodes: Map<string, YamlNode>;
  private readonly values = new Map<string, Json>();
  private readonly pending: string[] = [];
  private readonly budget: { left: number };

  constructor(
    pairs: Pair[],
    private readonly file: string,
    private readonly outer?: Variables,
  ) {
    this.nodes = new Map(pairs.map((pair) => [keyName(pair), pair.value]));
    this.budget = outer?.budget ?? { left: MAX_VALUES };
  }

  names(): string[] {
    return [...this.nodes.keys(), ...(this.outer?.names() ?? [])];
  }

  /** False when there is no such variable. */
  override(name: string, value: Json): boolean {
    const node = this.nodes.get(name);
    if (node) node.override = value;
    return node !== undefined;
  }

  /** Finds mistakes in variables that nothing uses, too. */
  check(): void {
    for (const name of this.nodes.keys()) this.get(name);
  }

  private get(name: string, visible: Variables = this): Json {
    const node = this.nodes.get(name);
    if (!node) {
      if (this.outer) return this.outer.get(name, visible);
      throw new InputError(`there is no variable '${name}'.${suggest(name, visible.names())}`);
    }
    const known = this.values.get(name);
    if (known !== undefined) return known;
    if (this.pending.includes(name)) {
      const cycle = [...this.pending.slice(this.pending.indexOf(name)), name];
      throw new InputError(`the variables form a cycle: ${cycle.join(' -> ')}. Give one a plain value.`);
    }
    this.pending.push(name);
    if (this.pending.length > MAX_CHAIN) {
      throw new InputError(`variables depend on each other more than ${MAX_CHAIN} deep.`);
    }
    const value = this.resolve(node);
    this.values.set(name, value);
    this.pending.pop();
    return value;
  }

  resolve(node: YamlNode): Json {
    if (--this.budget.left < 0) {
      throw new RecipeError(`Its aliases expand to more than ${MAX_VALUES} values.`, {
        file: this.file,
        line: node.line,
      });
    }
    if (node.override !== undefined) return this.evaluate(node.override, node.line);
    switch (node.kind) {
      case 'scalar':
        return this.evaluate(node.value, node.line);
      case 'alias':
        return this.resolve(node.target);
      case 'list':
        return node.items.map((item) => this.resolve(item));
      case 'map':
        return this.resolveMap(node.pairs);
    }
  }

  private resolveMap(pairs: Pair[]): Json {
    const entries = new Map<string, Json>();
    for (const pair of pairs) {
      const key = asText(this.resolve(pair.key));
      const value = this.resolve(pair.value);
      // Two variables that key a `final_sparsity` map can come to the same number.
      const earlier = entries.get(key);
      entries.set(key, Array.isArray(earlier) && Array.isArray(value) ? [...earlier, ...value] : value);
    }
    return Object.fromEntries(entries);
  }

  private evaluate(value: Json, line: number): Json {
    if (typeof value !== 'string' || !/^\s*eval\s*\(/.test(value)) return value;
    try {
      return evaluateExpression(value.replace('eval', ''), (name) => this.get(name));
    } catch (error) {
      if (error instanceof RecipeError || !(error instanceof InputError)) throw error;
      throw new RecipeError(`In ${value.trim().slice(0, 200)}, ${error.message}`, { file: this.file, line });
    }
  }
}
