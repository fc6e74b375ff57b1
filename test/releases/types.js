// The types that programs can depend on, as facts of one line each. A later release must keep every fact, and may add more:
// a parameter may take further types and options, but a result keeps its type exactly.
import path from 'node:path';
import ts from 'typescript';

const DEPTH = 3;

class Describer {
  facts = new Set();
  /** Public types by their symbols. They are described once, under their own names. */
  names = new Map();
  described = new Set();

  constructor(checker) {
    this.checker = checker;
  }

  resolve(symbol) {
    return symbol.flags & ts.SymbolFlags.Alias ? this.checker.getAliasedSymbol(symbol) : symbol;
  }

  *exportsOf(prefix, module) {
    for (const exported of this.checker.getExportsOfModule(module)) {
      const symbol = this.resolve(exported);
      if (symbol.flags & ts.SymbolFlags.Module) yield* this.exportsOf(`${prefix}.${exported.name}`, symbol);
      else yield [`${prefix}.${exported.name}`, symbol];
    }
  }

  isOurs(symbol) {
    const file = symbol?.declarations?.[0]?.getSourceFile().fileName;
    return file !== undefined && !/node_modules\/(?!sparsetorch)/.test(file);
  }

  /** What a type is called, whatever its private alias or file. `undefined` for one that is described by its parts. */
  label(type) {
    const { checker } = this;
    if (type.flags & ts.TypeFlags.TypeParameter) return 'generic';
    if (type.flags & ts.TypeFlags.Instantiable) return 'computed';
    if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection))) return checker.typeToString(type);
    // Where one setting narrows another, the primitive is all that can be passed.
    const primitive =
      type.isIntersection() &&
      type.types.find((part) => !(part.flags & (ts.TypeFlags.Object | ts.TypeFlags.Instantiable)));
    if (primitive) return this.label(primitive);
    if (checker.isTupleType(type)) return 'tuple';
    const { symbol } = type;
    const isNominal = symbol && symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface);
    if (isNominal && !this.isOurs(symbol)) return symbol.name;
    if (symbol?.flags & ts.SymbolFlags.Class) return this.names.get(symbol) ?? 'private class';
    return undefined;
  }

  /** A union's members, with those that make up a public type apart. */
  withoutNamedTypes(type, itself) {
    const membersOf = (union) => (union.isUnion() ? union.types : [union]);
    let parts = membersOf(type);
    const named = [];
    for (const [symbol, name] of this.names) {
      if (symbol === itself || !(symbol.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.TypeAlias)))
        continue;
      const members = membersOf(this.checker.getDeclaredTypeOfSymbol(symbol));
      if (!members.every((member) => parts.includes(member))) continue;
      parts = parts.filter((part) => !members.includes(part));
      named.push([name, symbol]);
    }
    return { parts, named };
  }

  /** Describes a public type once as an input, and once as a result. */
  named(name, symbol, isInput) {
    const at = isInput ? `(${name})` : name;
    if (this.described.has(at)) return;
    this.described.add(at);
    const { parts, named } = this.withoutNamedTypes(this.checker.getDeclaredTypeOfSymbol(symbol), symbol);
    this.parts(at, parts, named, isInput, DEPTH);
  }

  /** `isInput` is true for what a program passes in. */
  type(at, type, isInput, depth) {
    const { parts, named } = this.withoutNamedTypes(type);
    this.parts(at, parts, named, isInput, depth);
  }

  parts(at, parts, named, isInput, depth) {
    for (const [name, symbol] of named) this.named(name, symbol, isInput);
    const labels = parts.map(
      (part) => this.label(part) ?? (part.getCallSignatures().length > 0 ? 'function' : 'object'),
    );
    labels.push(...named.map(([name]) => name));
    // A conditional type refuses only some literals, so a value of its constraint can still be passed.
    const conditionals = isInput ? parts.filter(({ flags }) => flags & ts.TypeFlags.Conditional) : [];
    for (const part of conditionals)
      labels.push(this.label(this.checker.getBaseConstraintOfType(part) ?? part) ?? 'object');
    if (isInput) for (const label of labels) this.facts.add(`${at} takes ${label}`);
    else this.facts.add(`${at} is ${[...new Set(labels)].sort().join(' | ')}`);
    if (depth === 0) return;
    for (const part of parts) {
      if (this.label(part) === undefined) {
        this.members(at, part, isInput, depth - 1);
      } else if (part.objectFlags & ts.ObjectFlags.Reference && !this.isOurs(part.symbol)) {
        const given = this.checker.getTypeArguments(part).slice(0, part.target.typeParameters?.length ?? 0);
        const kind = this.label(part);
        given.forEach((item, index) => this.type(`${at}<${kind} ${index}>`, item, isInput, depth - 1));
      }
    }
  }

  signatures(at, type, isInput, depth) {
    for (const signature of [...type.getCallSignatures(), ...type.getConstructSignatures()]) {
      // A callback's parameters are results for the program that wrote it.
      for (
        let count = isInput ? Infinity : signature.minArgumentCount;
        count <= signature.parameters.length;
        count++
      )
        this.facts.add(`${at} can be called with ${count}`);
      signature.parameters.forEach((parameter, index) =>
        this.type(`${at}(${index})`, this.checker.getTypeOfSymbol(parameter), !isInput, depth),
      );
      this.type(`${at}()`, signature.getReturnType(), isInput, depth);
    }
  }

  properties(type) {
    return type.getProperties().filter((member) => {
      const declaration = member.declarations?.[0];
      const isPrivate = declaration && ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.Private;
      return !isPrivate && !/^(#|__|prototype$)/.test(member.name) && (!declaration || this.isOurs(member));
    });
  }

  members(at, type, isInput, depth) {
    this.signatures(at, type, isInput, depth);
    const properties = this.properties(type);
    if (isInput && properties.length > 0) {
      const required = properties.filter(({ flags }) => !(flags & ts.SymbolFlags.Optional));
      this.facts.add(
        `${at} requires { ${required
          .map(({ name }) => name)
          .sort()
          .join(', ')} }`,
      );
    }
    for (const member of properties)
      this.type(`${at}.${member.name}`, this.checker.getTypeOfSymbol(member), isInput, depth);
    const values = type.getStringIndexType();
    if (values) this.type(`${at}[key]`, values, isInput, depth);
  }

  /** With `isBrief`, a member that several classes inherit is described for the first of them alone. */
  class(at, symbol, isBrief) {
    const statics = this.checker.getTypeOfSymbol(symbol);
    this.signatures(at, statics, false, DEPTH - 1);
    const instance = this.checker.getDeclaredTypeOfSymbol(symbol);
    for (const member of [statics, instance].flatMap((type) => this.properties(type))) {
      const declaration = member.declarations?.[0] ?? member;
      if (isBrief && this.described.has(declaration)) continue;
      this.described.add(declaration);
      this.type(`${at}.${member.name}`, this.checker.getTypeOfSymbol(member), false, DEPTH);
    }
  }
}

/** The facts of the built package in `root`. */
export function publicTypes(root, { isBrief = false, knownNames = undefined } = {}) {
  // A type that two of them export goes by the later one's name.
  const entries = {
    runtime: 'dist/runtime/index.d.ts',
    sparsetorch: 'dist/index.d.ts',
    tfjs: 'dist/tfjs/index.d.ts',
  };
  const files = Object.values(entries).map((file) => path.join(root, file));
  const program = ts.createProgram(files, {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ESNext,
  });
  const checker = program.getTypeChecker();
  const describer = new Describer(checker);
  const exported = Object.keys(entries).flatMap((name, index) => [
    ...describer.exportsOf(name, checker.getSymbolAtLocation(program.getSourceFile(files[index]))),
  ]);
  // A type that has become public since a release must be spelt out, as it was then.
  for (const [name, symbol] of exported) if (knownNames?.has(name) ?? true) describer.names.set(symbol, name);
  for (const [name, symbol] of exported) {
    if (symbol.flags & ts.SymbolFlags.Class) describer.class(name, symbol, isBrief);
    else if (symbol.flags & ts.SymbolFlags.Value)
      describer.type(name, checker.getTypeOfSymbol(symbol), false, DEPTH);
    else describer.named(name, symbol, true);
  }
  return [...describer.facts];
}
