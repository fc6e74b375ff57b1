// @ts-check
// Finds the doc comments of modifiers and of their keys.
import ts from 'typescript';
import { checker, exportsOf, moduleOf, oneLine, summaryOf, tagOf } from './program.js';

/**
 * @typedef {{ meaning: string, fallback?: string }} KeyComment
 * @typedef {{ summary: string, keys: Map<string, KeyComment> }} ModifierComments
 */

/**
 * The objects that a class and its bases pass to `with`, the base's first.
 * @param {ts.Expression | undefined} base
 * @returns {ts.Type[]}
 */
function keySets(base) {
  if (!base) return [];
  if (ts.isCallExpression(base) && ts.isPropertyAccessExpression(base.expression)) {
    return [...keySets(base.expression.expression), checker.getTypeAtLocation(base.arguments[0])];
  }
  const declaration = checker.getTypeAtLocation(base).symbol?.valueDeclaration;
  return declaration && ts.isClassDeclaration(declaration) ? keySets(baseOf(declaration)) : [];
}

const baseOf = (/** @type {ts.ClassDeclaration} */ declaration) =>
  declaration.heritageClauses?.find(({ token }) => token === ts.SyntaxKind.ExtendsKeyword)?.types[0]
    .expression;

/**
 * For each modifier. A `@default` tag says what leaving an optional key out means.
 * @returns {Map<string, ModifierComments>}
 */
export function commentsOfModifiers() {
  const comments = new Map();
  for (const [name, symbol] of exportsOf(moduleOf('modifiers/index.ts'))) {
    const declaration = symbol.valueDeclaration;
    if (!declaration || !ts.isClassDeclaration(declaration)) continue;
    const keys = new Map();
    for (const key of keySets(baseOf(declaration)).flatMap((set) => set.getProperties())) {
      const meaning = summaryOf(key);
      const tag = tagOf(key, 'default');
      if (meaning) keys.set(key.name, { meaning, fallback: tag && oneLine(tag.text) });
    }
    comments.set(name, { summary: summaryOf(symbol), keys });
  }
  return comments;
}
