// Both dialects of the recipe language, as plain data.
import { isPlainObject, type Json } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { type Location, RecipeError } from './errors.js';
import { readRecipeText } from './source.js';
import { parseOverrides, type RecipeVariables, Variables } from './variables.js';
import { dealias, keyName, type Pair, pairsOf, parseYaml, type YamlNode } from './yaml-tree.js';

/** The keys and indices that lead to a setting. */
export type SettingPath = readonly PropertyKey[];

/** One modifier as a recipe writes it. */
export interface ModifierEntry {
  type: string;
  /** With every variable resolved. */
  settings: Record<string, Json>;
  /** The place of a setting, or of the nearest thing above it that was written. */
  locate?: (path: SettingPath) => Location;
}

/** Modifiers that a recipe groups under one name. */
export interface Stage<Item = ModifierEntry> {
  /** Modifiers outside any stage make up a stage with no name. */
  name?: string;
  modifiers: Item[];
}

/** A whole recipe. */
export interface Recipe<Item = ModifierEntry> {
  version?: Json;
  metadata: Record<string, Json>;
  stages: Stage<Item>[];
}

const METADATA_KEYS = ['__metadata__', 'metadata'];

function isGroup(pair: Pair): boolean {
  const node = dealias(pair.value);
  return (
    keyName(pair).includes('modifiers') && (node.kind !== 'scalar' || node.value === null) && !isStage(pair)
  );
}

function isStage(pair: Pair): boolean {
  return (
    !METADATA_KEYS.includes(keyName(pair)) &&
    pairsOf(pair.value).some((inner) => keyName(inner).includes('modifiers'))
  );
}

function lineOf(node: YamlNode, [step, ...rest]: SettingPath, line: number): number {
  const target = dealias(node);
  const item = target.kind === 'list' && typeof step === 'number' ? target.items.at(step) : undefined;
  if (item) return lineOf(item, rest, item.line);
  const pair = pairsOf(node).find((candidate) => keyName(candidate) === step);
  return pair ? lineOf(pair.value, rest, pair.key.line) : line;
}

function readEntry(
  type: string,
  node: YamlNode,
  line: number,
  variables: Variables,
  file: string,
): ModifierEntry {
  const settings = variables.resolve(node) || {};
  if (!isPlainObject(settings)) {
    throw new RecipeError(`${type} takes 'key: value' settings, indented below it.`, { file, line });
  }
  return { type, settings, locate: (path) => ({ file, line: lineOf(node, path, line) }) };
}

function readGroup(group: YamlNode, variables: Variables, file: string): ModifierEntry[] {
  const node = dealias(group);
  if (node.kind !== 'list' && node.kind !== 'map') return [];
  const items = node.kind === 'list' ? node.items : [node];
  return items.map(dealias).flatMap((item) => {
    if (item.tag) return [readEntry(item.tag, item, item.line, variables, file)];
    const pairs = pairsOf(item);
    if (item.kind !== 'map' || (node.kind === 'list' && pairs.length !== 1)) {
      throw new RecipeError("Start each modifier with its tag, as in '- !EpochRangeModifier'.", {
        file,
        line: item.line,
      });
    }
    return pairs.map((pair) => readEntry(keyName(pair), pair.value, pair.key.line, variables, file));
  });
}

/** Modifiers under a misspelt key would otherwise pass for a variable, and never run. */
function refuseStrayModifiers(pair: Pair, file: string): void {
  const holdsModifier = (node: YamlNode): boolean =>
    (node.kind === 'list' && node.items.some((item) => item.tag !== undefined || holdsModifier(item))) ||
    (node.kind === 'map' &&
      node.pairs.some((inner) => /^[A-Z]\w*Modifier$/.test(keyName(inner)) || holdsModifier(inner.value)));
  if (!holdsModifier(pair.value)) return;
  const message = `'${keyName(pair)}' holds modifiers, but only keys that contain 'modifiers' do. Rename it.`;
  throw new RecipeError(message, { file, line: pair.key.line });
}

function variablesOf(pairs: Pair[], file: string, outer?: Variables): Variables {
  const plain = pairs.filter(
    (pair) => !isGroup(pair) && !isStage(pair) && !METADATA_KEYS.includes(keyName(pair)),
  );
  for (const pair of plain) refuseStrayModifiers(pair, file);
  return new Variables(plain, file, outer);
}

/** Reads a recipe, with its variables overridden and then resolved. */
export function readRecipe(source: string | URL, overrides: RecipeVariables = {}): Recipe {
  const { file, yaml } = readRecipeText(source);
  const [root, second] = parseYaml(yaml, file);
  if (second) {
    throw new RecipeError('A recipe is one YAML document; a second starts here.', {
      file,
      line: second.line,
    });
  }
  const top = root ? pairsOf(root) : [];
  const global = variablesOf(top, file);
  const local = new Map(
    top.filter(isStage).map((stage) => [stage, variablesOf(pairsOf(stage.value), file, global)]),
  );
  const scopes = [global, ...local.values()];

  for (const [name, value] of Object.entries(parseOverrides(overrides))) {
    if (scopes.filter((scope) => scope.override(name, value)).length > 0) continue;
    const names = new Set(scopes.flatMap((scope) => scope.names()));
    throw new RecipeError(`The recipe has no variable '${name}' to override.${suggest(name, names)}`, {
      file,
    });
  }
  for (const scope of scopes) scope.check();
  if (!top.some((pair) => isGroup(pair) || isStage(pair))) {
    throw new RecipeError("This is no recipe: it has no key that contains 'modifiers'.", {
      file,
      line: root?.line ?? 1,
    });
  }

  const recipe: Recipe = { metadata: {}, stages: [] };
  const readMetadata = (pair: Pair, variables: Variables): Json => variables.resolve(pair.value);
  for (const pair of top) {
    const variables = local.get(pair);
    if (variables) {
      const inner = pairsOf(pair.value);
      const modifiers = inner.filter(isGroup).flatMap((group) => readGroup(group.value, variables, file));
      recipe.stages.push({ name: keyName(pair), modifiers });
      const metadata = inner.find((other) => METADATA_KEYS.includes(keyName(other)));
      if (metadata) recipe.metadata[keyName(pair)] = readMetadata(metadata, variables);
    } else if (isGroup(pair)) {
      if (recipe.stages.length === 0 || recipe.stages.at(-1)?.name !== undefined) {
        recipe.stages.push({ modifiers: [] });
      }
      recipe.stages.at(-1)?.modifiers.push(...readGroup(pair.value, global, file));
    } else if (METADATA_KEYS.includes(keyName(pair))) {
      const metadata = readMetadata(pair, global);
      Object.assign(recipe.metadata, isPlainObject(metadata) ? metadata : { [keyName(pair)]: metadata });
    } else if (keyName(pair) === 'version') {
      recipe.version = global.resolve(pair.value);
    }
  }
  return recipe;
}
