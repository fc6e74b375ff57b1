// @ts-check
// One exported name as Markdown: its signatures, doc comment, example and members.
import ts from 'typescript';
import { checker, summaryOf, tagOf } from './program.js';

const FORMAT = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope;
const HIDDEN = ts.ModifierFlags.NonPublicAccessibilityModifier;

const code = (/** @type {string} */ text) => {
  const plain = text.replace(/<ArrayBufferLike>/g, '').replace(/\s+/g, ' ');
  return plain.includes('`') ? `\`\` ${plain} \`\`` : `\`${plain}\``;
};

/** In an optional place, `undefined` goes without saying. */
const withoutUndefined = (/** @type {string} */ text) => text.replace(/ \| undefined(?=[,;)]|$)/g, '');

const isOurs = (/** @type {ts.Node} */ node) => !node.getSourceFile().fileName.includes('node_modules');

/** @param {ts.Symbol} member */
function isPublic(member) {
  const declaration = member.declarations?.[0];
  if (!declaration || !isOurs(declaration) || /^(#|__|prototype$)/.test(member.name)) return false;
  return !(ts.getCombinedModifierFlags(declaration) & HIDDEN) && !tagOf(member, 'internal');
}

/**
 * @param {string} name
 * @param {ts.Signature} signature
 */
function signatureText(name, signature) {
  const parameters = signature.parameters.map((parameter) => {
    const declaration = /** @type {ts.ParameterDeclaration | undefined} */ (parameter.valueDeclaration);
    const isOptional = declaration && ts.isParameter(declaration) && checker.isOptionalParameter(declaration);
    const type = checker.typeToString(checker.getTypeOfSymbol(parameter), undefined, FORMAT);
    // A destructured parameter has no name.
    const own = parameter.name.startsWith('__') ? 'options' : parameter.name;
    if (isOptional) return `${own}?: ${withoutUndefined(type)}`;
    return `${declaration?.dotDotDotToken ? '...' : ''}${own}: ${type}`;
  });
  const result = `: ${checker.typeToString(signature.getReturnType(), undefined, FORMAT)}`;
  return code(`${name}(${parameters.join(', ')})${name.startsWith('new ') ? '' : result}`);
}

/**
 * The keys of an options type that has no entry of its own.
 * @param {ts.Signature | undefined} signature
 * @param {Set<ts.Symbol>} listed
 * @returns {string[]}
 */
function optionLines(signature, listed) {
  const options = signature?.parameters.find(({ name }) => /^(options|__\d)$/.test(name));
  if (!options) return [];
  const type = checker.getNonNullableType(checker.getTypeOfSymbol(options));
  const named = type.aliasSymbol ?? type.symbol;
  if (listed.has(named) || named?.name === '__type') return [];
  return type
    .getProperties()
    .filter(isPublic)
    .map((key) => `- ${describe(key.name, key)}`);
}

/**
 * A function's signatures or a value's type, and then its comment.
 * @param {string} name
 * @param {ts.Symbol} symbol
 */
function describe(name, symbol) {
  const type = checker.getTypeOfSymbol(symbol);
  const isOptional = symbol.flags & ts.SymbolFlags.Optional;
  const text = checker.typeToString(type, undefined, FORMAT);
  const forms = type.getCallSignatures().map((signature) => signatureText(name, signature));
  if (forms.length === 0) {
    forms.push(code(isOptional ? `${name}?: ${withoutUndefined(text)}` : `${name}: ${text}`));
  }
  return [forms.join(', or '), summaryOf(symbol)].filter(Boolean).join(' — ');
}

const lastCall = (/** @type {ts.Symbol} */ symbol) =>
  checker.getTypeOfSymbol(symbol).getCallSignatures().at(-1);
const indented = (/** @type {string[]} */ lines) => lines.map((line) => `  ${line}`);

/**
 * Members that come from another listed class are left to its entry.
 * @param {ts.Symbol} owner
 * @param {Set<ts.Symbol>} listed
 */
function membersOf(owner, listed) {
  const bases = new Set();
  const isOwn = (/** @type {ts.Symbol} */ member) => {
    const parent = /** @type {ts.Declaration[]} */ (member.declarations)[0].parent;
    const base = ts.isClassDeclaration(parent) && checker.getTypeAtLocation(parent).symbol;
    if (!base || base === owner || !listed.has(base)) return true;
    bases.add(base.name);
    return false;
  };
  const linesOf = (/** @type {ts.Type} */ type, /** @type {string} */ prefix) =>
    type
      .getProperties()
      .filter(isPublic)
      .filter(isOwn)
      .flatMap((member) => [
        `- ${describe(prefix + member.name, member)}`,
        ...indented(optionLines(lastCall(member), listed)),
      ]);
  const statics =
    owner.flags & ts.SymbolFlags.Class ? linesOf(checker.getTypeOfSymbol(owner), 'static ') : [];
  return { lines: [...statics, ...linesOf(checker.getDeclaredTypeOfSymbol(owner), '')], bases: [...bases] };
}

/**
 * @param {string} name
 * @param {ts.Symbol} symbol
 * @param {Set<ts.Symbol>} listed
 */
function constructorLines(name, symbol, listed) {
  const isCallable = (/** @type {ts.Signature} */ { declaration }) =>
    !declaration || !(ts.getCombinedModifierFlags(declaration) & HIDDEN);
  return checker
    .getTypeOfSymbol(symbol)
    .getConstructSignatures()
    .filter(isCallable)
    .flatMap((signature) => [
      `- ${[signatureText(`new ${name}`, signature), summaryOf(signature)].filter(Boolean).join(' — ')}`,
      ...indented(optionLines(signature, listed)),
    ]);
}

/**
 * Paragraphs. `listed` is all that has an entry.
 * @param {string} name
 * @param {ts.Symbol} symbol
 * @param {Set<ts.Symbol>} listed
 * @returns {string[]}
 */
export function apiEntry(name, symbol, listed) {
  const example = ts.displayPartsToString(tagOf(symbol, 'example')?.text);
  if (symbol.flags & (ts.SymbolFlags.Function | ts.SymbolFlags.Variable)) {
    return [describe(name, symbol), optionLines(lastCall(symbol), listed).join('\n'), example];
  }
  const declared = checker.getDeclaredTypeOfSymbol(symbol);
  const declaration = symbol.declarations?.[0];
  const hasMembers = !declared.isUnion() && declared.getProperties().some(isPublic);
  if (declaration && ts.isTypeAliasDeclaration(declaration) && !hasMembers) {
    const type = checker.typeToString(declared, undefined, FORMAT | ts.TypeFormatFlags.InTypeAlias);
    return [summaryOf(symbol), code(`type ${name} = ${type}`)];
  }
  const { lines, bases } = membersOf(symbol, listed);
  const constructors = symbol.flags & ts.SymbolFlags.Class ? constructorLines(name, symbol, listed) : [];
  const inherited = bases.length > 0 ? `It has the members of ${bases.map(code).join(' and ')} too.` : '';
  return [`${summaryOf(symbol)} ${inherited}`.trim(), example, [...constructors, ...lines].join('\n')];
}
