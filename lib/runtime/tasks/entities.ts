// From tags to the entities that they spell.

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

/** The entities in IOB, IOE or IOBES tags, read leniently as CoNLL's script and seqeval read them. */
export function entitiesIn(tags: readonly string[]): Span[] {
  const spans: Span[] = [];
  let open: Span | undefined;
  tags.forEach((tag, index) => {
    const [, prefix = 'I', type] = /^(?:([BIES])(?:-|$))?(.*)$/s.exec(tag) ?? [];
    if (tag === 'O') {
      open = undefined;
    } else if (open?.type === type && 'IE'.includes(prefix)) {
      open.last = index;
    } else {
      open = { type, first: index, last: index };
      spans.push(open);
    }
    if ('ES'.includes(prefix)) open = undefined;
  });
  return spans;
}
