// From tags to the entities that they spell.
import { getOrAdd } from '../support/objects.js';

/** Scores know `O` and prefixes such as `B-` in capitals only. Among bare numbers, 0 is no entity. */
export function plainTag(name: string): string {
  return name === '0' ? 'O' : name.replace(/^(o$|[bies]-)/, (prefix) => prefix.toUpperCase());
}

/** An entity, by the positions of its words. */
export interface Span {
  type: string;
  /** Both included. */
  first: number;
  last: number;
}

/** Other schemes' letters for the inside, the end and a single word: middle, last, unit and whole. */
const PLACES: Partial<Record<string, string>> = { M: 'I', L: 'E', U: 'S', W: 'S' };

/** Gives the function that parts a tag into its place in an entity, B, I, E or S, and its type. */
function tagReader(labels: readonly string[]): (tag: string) => { place: string; type: string } {
  const isSuffixed = labels.some(
    (label) => /.[-_]B$/.test(label) && labels.includes(`${label.slice(0, -1)}I`),
  );
  const hasPrefixes = labels.some((label) => /^[BILU][-_]|^B$/i.test(label));
  const prefixed = hasPrefixes
    ? /^(?<letter>[BIESMLUW])(?:[-_]|$)(?<type>.*)/is
    : /^(?<letter>[BIES])(?:-|$)(?<type>.*)/s;
  const form = isSuffixed ? /^(?<type>.*)[-_](?<letter>[BIESMLUW])$/s : prefixed;
  return (tag) => {
    const { letter = 'I', type = tag } = form.exec(tag)?.groups ?? {};
    return { place: PLACES[letter.toUpperCase()] ?? letter.toUpperCase(), type };
  };
}

/**
 * The entities in IOB, IOE, IOBES, BILOU or BMES tags, read leniently as CoNLL's script and seqeval read them.
 * `labels` are all that a tag can be, and tell the scheme.
 */
export function entitiesIn(tags: readonly string[], labels: readonly string[] = tags): Span[] {
  const read = tagReader(labels);
  const known = new Map<string, ReturnType<typeof read>>();
  const spans: Span[] = [];
  let open: Span | undefined;
  tags.forEach((tag, index) => {
    const { place, type } = getOrAdd(known, tag, () => read(tag));
    if (tag === 'O') {
      open = undefined;
    } else if (open?.type === type && 'IE'.includes(place)) {
      open.last = index;
    } else {
      open = { type, first: index, last: index };
      spans.push(open);
    }
    if ('ES'.includes(place)) open = undefined;
  });
  return spans;
}
