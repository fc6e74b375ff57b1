// @ts-check
// The public source, as the TypeScript compiler sees it.
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const inLib = (/** @type {string} */ file) => fileURLToPath(new URL(`../../lib/${file}`, import.meta.url));

/** Each entry point's file in lib/. */
export const ENTRY_POINTS = {
  sparsetorch: 'index.ts',
  'sparsetorch/runtime': 'runtime/index.ts',
  'sparsetorch/runtime/server': 'runtime/server/index.ts',
  'sparsetorch/runtime/adapters': 'runtime/adapters/index.ts',
  'sparsetorch/tfjs': 'tfjs/index.ts',
};

const program = ts.createProgram(Object.values(ENTRY_POINTS).map(inLib), {
  strict: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ESNext,
  types: ['node'],
});

export const checker = program.getTypeChecker();

/** The module of a file in lib/. */
export const moduleOf = (/** @type {string} */ file) =>
  /** @type {ts.Symbol} */ (
    checker.getSymbolAtLocation(/** @type {ts.Node} */ (program.getSourceFile(inLib(file))))
  );

/**
 * What a module exports, by name, with re-exports followed.
 * @param {ts.Symbol} module
 * @returns {[string, ts.Symbol][]}
 */
export const exportsOf = (module) =>
  checker
    .getExportsOfModule(module)
    .map((own) => [own.name, own.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(own) : own]);

/** A comment's text, without its line breaks. */
export const oneLine = (/** @type {ts.SymbolDisplayPart[] | undefined} */ parts) =>
  ts.displayPartsToString(parts).replace(/\s+/g, ' ').trim();

/** A doc comment without its tags. */
export const summaryOf = (/** @type {ts.Symbol | ts.Signature} */ subject) =>
  oneLine(subject.getDocumentationComment(checker));

/** One tag of a doc comment. */
export const tagOf = (/** @type {ts.Symbol} */ symbol, /** @type {string} */ wanted) =>
  symbol.getJsDocTags(checker).find(({ name }) => name === wanted);
