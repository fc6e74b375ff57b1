// YAML as a tree that keeps what a plain load drops: lines, tags, and which nodes are aliases.
import {
  CORE_SCHEMA,
  type Event,
  EVENT_ID,
  getScalarValue,
  parseEvents,
  SCALAR_STYLE,
  YAMLException,
} from 'js-yaml';
import { asText, type Json, uniqueBy } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { RecipeError } from './errors.js';

const MAX_NESTING = 64;
const MAX_REPARSED_CHARACTERS = 20_000_000;

interface Common {
  line: number;
  /** Without its `!`. */
  tag?: string;
  /** A value from the user that stands in for this node, in its aliases too. */
  override?: Json;
}

/** One entry of a map. */
export interface Pair {
  key: YamlNode;
  value: YamlNode;
}

/** A value, with its line and tag. */
export type YamlNode = Common &
  (
    | { kind: 'scalar'; value: Json }
    | { kind: 'list'; items: YamlNode[] }
    | { kind: 'map'; pairs: Pair[] }
    | { kind: 'alias'; target: YamlNode }
  );

/** The node itself, or the one that an alias stands for. */
export function dealias(node: YamlNode): YamlNode {
  return node.kind === 'alias' ? node.target : node;
}

/** A pair's key as text. */
export function keyName({ key }: Pair): string {
  const node = dealias(key);
  return node.kind === 'scalar' ? asText(node.value) : '';
}

/** A map's pairs, with `<<` merges spelt out. Other nodes have none. */
export function pairsOf(node: YamlNode): Pair[] {
  const map = dealias(node);
  return map.kind === 'map' ? map.pairs : [];
}

function merged(pairs: Pair[], file: string): Pair[] {
  const names = new Set<string>();
  const own = pairs.filter((pair) => keyName(pair) !== '<<');
  for (const pair of own) {
    if (names.has(keyName(pair))) {
      throw new RecipeError(`The key '${keyName(pair)}' appears twice. Remove or rename one.`, {
        file,
        line: pair.key.line,
      });
    }
    names.add(keyName(pair));
  }
  const inherited = pairs
    .filter((pair) => keyName(pair) === '<<')
    .flatMap(({ value }) => (value.kind === 'list' ? value.items : [value]))
    .flatMap(pairsOf)
    .filter((pair) => !names.has(keyName(pair)));
  return [...uniqueBy(inherited, keyName), ...own];
}

/**
 * PyYAML lets a bracketed list go on at any indentation, and published recipes rely on that. Spaces
 * mean nothing inside brackets, so a line that the parser finds too shallow is indented for it.
 */
function readEvents(original: string, file: string): { text: string; events: Event[] } {
  let first: YAMLException | undefined;
  for (let text = original, work = 0; ; work += text.length) {
    try {
      return { text, events: parseEvents(text, { maxDepth: MAX_NESTING }) };
    } catch (error) {
      if (!(error instanceof YAMLException)) throw error;
      first ??= error;
      if (error.reason !== 'deficient indentation' || !error.mark || work > MAX_REPARSED_CHARACTERS) {
        const reason =
          first.reason === 'deficient indentation'
            ? 'a bracket or quote before this line is not closed'
            : first.reason;
        throw new RecipeError(`This is not valid YAML: ${reason}.`, {
          file,
          line: first.mark && first.mark.line + 1,
        });
      }
      const lineStart = error.mark.position - error.mark.column;
      text = `${text.slice(0, lineStart)}${' '.repeat(16)}${text.slice(lineStart)}`;
    }
  }
}

/** The documents of `text`, less empty ones. */
export function parseYaml(yaml: string, file: string): YamlNode[] {
  const { text, events } = readEvents(yaml, file);
  const anchors = new Map<string, YamlNode>();
  let index = 0;
  let offset = 0;
  let line = 1;

  /** Events come in the text's order, so one scan counts all lines. */
  const lineAt = (position: number): number => {
    for (; offset < position; offset++) if (text[offset] === '\n') line++;
    return line;
  };

  const children = (): YamlNode[] => {
    const nodes: YamlNode[] = [];
    while (events[index].type !== EVENT_ID.POP) nodes.push(next());
    index++;
    return nodes;
  };

  function next(): YamlNode {
    const event = events[index++] as Exclude<Event, { type: typeof EVENT_ID.POP | typeof EVENT_ID.DOCUMENT }>;
    const anchor = event.anchorStart < 0 ? undefined : text.slice(event.anchorStart, event.anchorEnd);
    if (event.type === EVENT_ID.ALIAS) {
      const target = anchors.get(anchor ?? '');
      const at = lineAt(event.anchorStart);
      if (target) return { kind: 'alias', target, line: at };
      throw new RecipeError(
        `No anchor '&${anchor}' comes before this alias.${suggest(anchor ?? '', anchors.keys())}`,
        { file, line: at },
      );
    }
    const written = event.tagStart < 0 ? undefined : text.slice(event.tagStart, event.tagEnd);
    const start = event.type === EVENT_ID.SCALAR ? event.valueStart : event.start;
    const common = {
      line: lineAt(written ? event.tagStart : start),
      tag: written?.startsWith('!!') ? undefined : written?.slice(1),
    };
    let node: YamlNode;
    if (event.type === EVENT_ID.SCALAR) {
      const source = getScalarValue(text, event);
      const isTyped = written?.startsWith('!!') ? written !== '!!str' : event.style === SCALAR_STYLE.PLAIN;
      node = {
        ...common,
        kind: 'scalar',
        value: isTyped ? (CORE_SCHEMA.resolveImplicitScalarTag(source).value as Json) : source,
      };
    } else if (event.type === EVENT_ID.SEQUENCE) {
      const items = children();
      // llm-compressor saves an enum as the Python call that makes it of its value.
      const isEnum = written?.startsWith('!!python/object/apply:') && items.length === 1;
      node = isEnum ? items[0] : { ...common, kind: 'list', items };
    } else {
      const nodes = children();
      const pairs = nodes.flatMap((key, at) => (at % 2 === 0 ? [{ key, value: nodes[at + 1] }] : []));
      node = { ...common, kind: 'map', pairs: merged(pairs, file) };
    }
    if (anchor) anchors.set(anchor, node);
    return node;
  }

  const documents: YamlNode[] = [];
  while (index++ < events.length) documents.push(...children());
  return documents.filter((node) => node.kind !== 'scalar' || node.value !== null);
}
