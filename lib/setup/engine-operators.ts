// The runtime's table of operators as a C++ header, so that both languages read one table.
import {
  COMMON_KEYS,
  ENCODINGS,
  ENGINE_FEATURES,
  INDEXES,
  OPERATORS,
  POOLINGS,
  POST_OPS,
  RUNTIME_FORMAT_VERSION,
} from '../runtime/format/operators.js';

const pascalCase = (name: string): string =>
  name.replace(/(?:^|_)(.)/g, (_, letter: string) => letter.toUpperCase());

function namesArray(constant: string, names: readonly string[]): string {
  return `inline constexpr const char* ${constant}[] = {${names.map((name) => `"${name}"`).join(', ')}};`;
}

/** An enum, and its members' names in a file, in the same order. */
function enumeration(type: string, names: readonly string[]): string {
  const members = names.map((name) => `k${pascalCase(name)}`).join(', ');
  return `enum class ${type} { ${members} };\n${namesArray(`k${type}Names`, names)}`;
}

/** The text of runtime/operators.h. */
export function operatorsHeader(): string {
  const rules = Object.values(OPERATORS).map(
    ({ inputs: [least, most], keys }) => `{${least}, ${most}, " ${[...COMMON_KEYS, ...keys].join(' ')} "}`,
  );
  return `// Generated from lib/runtime/format/operators.ts.
#pragma once

namespace sparsetorch::runtime {

inline constexpr const char* kFormatVersion = "${RUNTIME_FORMAT_VERSION}";
${enumeration('Operation', Object.keys(OPERATORS))}
${enumeration('PostOpKind', POST_OPS)}
${enumeration('Pooling', POOLINGS)}
${enumeration('Index', INDEXES)}
${enumeration('Encoding', Object.keys(ENCODINGS))}
${namesArray('kEncodingDtypes', Object.values(ENCODINGS))}
${namesArray('kEngineFeatures', ENGINE_FEATURES)}

struct OperatorRule {
  int least_inputs;
  int most_inputs;
  const char* keys;
};
inline constexpr OperatorRule kOperatorRules[] = {${rules.join(', ')}};

}  // namespace sparsetorch::runtime
`;
}
