// What programs can depend on: exported names, their public members, commands, flags and recipe keys.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const inPackage = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));

/** A signature is its parameters' names, with `?` after those that may be left out. */
function* describe(checker, path, symbol, listed, depth = 0) {
  const own = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  yield path;
  if (own.flags & ts.SymbolFlags.Module) {
    for (const member of checker.getExportsOfModule(own))
      yield* describe(checker, `${path}.${member.name}`, member, listed);
    return;
  }
  const isType = own.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface | ts.SymbolFlags.TypeAlias);
  const [value, instance] = [checker.getTypeOfSymbol(own), isType && checker.getDeclaredTypeOfSymbol(own)];
  for (const signature of [...value.getCallSignatures(), ...value.getConstructSignatures()]) {
    for (const [index, parameter] of signature.parameters.entries()) {
      yield `${path}(${index})`;
      const declaration = parameter.valueDeclaration;
      if (declaration?.questionToken || declaration?.initializer) yield `${path}(${index}?)`;
      const type = checker.getNonNullableType(checker.getTypeOfSymbol(parameter));
      if (/options|settings/.test(parameter.name))
        for (const key of type.getProperties()) yield `${path}(${index}).${key.name}`;
    }
  }
  if (depth > 0) return;
  for (const member of [value, instance].flatMap((type) =>
    type && type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection) ? type.getProperties() : [],
  )) {
    const declaration = member.declarations?.[0];
    const isHidden =
      !declaration ||
      ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.NonPublicAccessibilityModifier;
    if (
      !isHidden &&
      !listed?.has(declaration) &&
      !/^(#|__)/.test(member.name) &&
      !declaration.getSourceFile().fileName.includes('node_modules')
    ) {
      listed?.add(declaration);
      yield* describe(checker, `${path}.${member.name}`, member, listed, 1);
    }
  }
}

function* commands(words) {
  const help = execFileSync(process.execPath, [inPackage('dist/cli/main.js'), ...words, '--help'], {
    encoding: 'utf8',
  });
  for (const [, flag] of help.matchAll(/^ {2}(?:-\w, )?(--[\w-]+)/gm))
    yield ['sparsetorch', ...words, flag].join(' ');
  for (const [, name] of (help.split('Commands:')[1] ?? '').matchAll(/^ {2}(?!help)([\w-]+)/gm))
    yield* commands([...words, name]);
}

/** With `isBrief`, a member that several classes inherit is listed for the first of them alone. */
export function publicSurface(isBrief = false) {
  const listed = isBrief ? new Set() : undefined;
  const entries = {
    '.': inPackage('dist/index.d.ts'),
    runtime: inPackage('dist/runtime/index.d.ts'),
    tfjs: inPackage('dist/tfjs/index.d.ts'),
  };
  const program = ts.createProgram(Object.values(entries), {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ESNext,
  });
  const checker = program.getTypeChecker();
  const names = Object.entries(entries).flatMap(([name, file]) => [
    ...describe(
      checker,
      name === '.' ? 'sparsetorch' : name,
      checker.getSymbolAtLocation(program.getSourceFile(file)),
      listed,
    ),
  ]);
  return [...new Set([...names, ...commands([])])];
}
