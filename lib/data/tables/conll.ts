// Files with a word on each line, as CoNLL's are. A sentence becomes one row, whose cells are lists.
import { range } from '../../common/numbers.js';
import { CellSplitter, filledIn, usualWidth } from './cells.js';
import { USUAL_COLUMN } from './grid.js';
import { errorAt, type Place, type Reading, type Row, type RowBatches } from './reading.js';
import type { Lines } from './text-stream.js';

const TAG = /^(O|[BIESLU]-\S+)$/;
const WORD_COLUMN = /^(tokens?|words?|form)$/i;
const SENTENCE_COLUMN = /^(sent(ence)?[ _]?(#|id|idx|no|number)?|doc_?id)$/i;
const CONLL_FILE = /\.(conll\w*|iob2?|bio)(\.gz)?$/i;
const MAX_WORDS = 100_000;
const CONLL_U = ['id', 'tokens', 'lemmas', 'tags', 'xpos', 'feats', 'head', 'deprel', 'deps', 'misc'];

/** How the lines of such a file are laid out. */
export interface WordLayout {
  split: (line: string) => string[];
  names: string[];
  hasHeader: boolean;
}

const SPLITTERS: WordLayout['split'][] = [
  (line) => line.split('\t'),
  (line) => line.trim().split(/[ \t]+/),
  ...[',', ';'].map(
    (delimiter) => (line: string) => new CellSplitter(delimiter, true).split([line], true)[0].cells,
  ),
];

/** `#` can be a word too, but then the line is as wide as the others. */
function isComment(line: string, cells: string[], width: number): boolean {
  const isRemark = line.startsWith('#') && (cells.length !== width || /^# \S+ = /.test(line));
  return isRemark || line.startsWith('-DOCSTART-');
}

function numberedNames(rows: string[][], tagAt: number): string[] {
  const width = rows[0].length;
  const startsWithNumber = width > 2 && rows.every(([first]) => /^\d+([-.]\d+)?$/.test(first));
  if (startsWithNumber && width === CONLL_U.length) return CONLL_U;
  const names = range(width).map((index) => `column_${index + 1}`);
  if (width === 4 && !startsWithNumber) names.splice(1, 2, 'pos_tags', 'chunk_tags');
  names[startsWithNumber ? 1 : 0] = 'tokens';
  names[tagAt > 0 ? tagAt : width - 1] = tagAt > 0 ? 'ner_tags' : 'tags';
  return names;
}

function layoutWith(
  sample: readonly string[],
  split: WordLayout['split'],
  file: string,
): WordLayout | undefined {
  const all = sample.map((line) => ({ line, cells: split(line) }));
  const filled = all.filter(({ cells }) => filledIn(cells) > 0);
  const { width } = usualWidth(filled.filter(({ line }) => !line.startsWith('# ')));
  const rows = filled
    .filter(({ line, cells }) => !isComment(line, cells, width))
    .map(({ cells }) => cells.map((cell) => cell.trim()));
  const regular = rows.filter(({ length }) => length === width);
  if (width < 2 || regular.length < 2 || regular.length < 0.8 * rows.length) return undefined;

  const [first, ...below] = regular;
  const holdsTags = (column: number): boolean =>
    below.filter((cells) => TAG.test(cells[column])).length >= 0.9 * below.length &&
    regular.some((cells) => /^[BI]-/.test(cells[column]));
  const tagAt = range(width).findLastIndex(holdsTags);
  const namedWordAt = first.findIndex((cell) => WORD_COLUMN.test(cell));
  const hasHeader = tagAt >= 0 ? !TAG.test(first[tagAt]) : namedWordAt >= 0;
  const names = hasHeader ? first : numberedNames(regular, tagAt);
  const wordAt = hasHeader ? Math.max(0, namedWordAt) : names.indexOf('tokens');
  const areWords = below.filter((cells) => /\s|^\[.+\]$/.test(cells[wordAt])).length <= 0.01 * below.length;

  const breaks = all.filter(
    ({ cells }, at) => filledIn(cells) === 0 && filledIn(all[at + 1]?.cells ?? []) > 0,
  ).length;
  const hasSentences =
    (breaks > 0 && breaks < 0.7 * below.length) || names.some((name) => SENTENCE_COLUMN.test(name));
  const isTagged = tagAt > 0 && (!hasHeader || namedWordAt >= 0 || hasSentences);
  const hasFewTags = new Set(regular.map((cells) => cells.at(-1))).size <= 0.5 * regular.length;
  const isBare = !hasHeader && breaks >= 2 && hasFewTags && !first.some((cell) => USUAL_COLUMN.test(cell));
  const isWordPerLine = isTagged || CONLL_FILE.test(file) || (hasSentences && (hasHeader || isBare));
  return areWords && isWordPerLine ? { split, names, hasHeader } : undefined;
}

/** The layout, if these lines hold one word each. */
export function wordLayoutOf(sample: readonly string[], file: string): WordLayout | undefined {
  return SPLITTERS.map((split) => layoutWith(sample, split, file)).find(Boolean);
}

/** One row for each sentence. Sentences end at blank lines, or where their number changes. */
export async function* readSentences(
  text: AsyncIterable<Lines>,
  { split, names, hasHeader }: WordLayout,
  { source, findings }: Reading,
): RowBatches {
  const idAt = names.findIndex((name) => SENTENCE_COLUMN.test(name));
  findings.remark(
    `one word a line; sentences end ${idAt < 0 ? 'at blank lines' : `where '${names[idAt]}' changes`}`,
  );
  let words: string[][] = [];
  let number = 0;
  let rows: Row[] = [];
  const endSentence = (): void => {
    if (words.length === 0) return;
    const columns = names.map((name, column) => [name, words.map((cells) => cells[column])] as const);
    rows.push({
      source,
      unit: 'line',
      number,
      values: Object.fromEntries(columns.filter(([name]) => name !== '')),
    });
    words = [];
  };

  for await (const { first, lines } of text) {
    for (const [offset, line] of lines.entries()) {
      const cells = split(line).map((cell) => cell.trim());
      const isHeader = hasHeader && String(cells) === String(names);
      if (filledIn(cells) === 0 || isHeader) endSentence();
      // CoNLL-U lists a contraction both whole and word by word.
      const isRange = names === CONLL_U && !/^\d+$/.test(cells[0]);
      if (filledIn(cells) === 0 || isHeader || isRange || isComment(line, cells, names.length)) continue;
      const place: Place = { source, unit: 'line', number: first + offset };
      if (cells.length !== names.length) {
        throw errorAt(place, `there are ${cells.length} cells, but other words have ${names.length}.`);
      }
      if (idAt >= 0 && cells[idAt] !== '' && cells[idAt] !== words[0]?.[idAt]) endSentence();
      if (words.length === 0) number = place.number;
      words.push(cells);
      if (words.length > MAX_WORDS) {
        throw errorAt(place, `no sentence has ended in ${MAX_WORDS} words. Put a blank line after each.`);
      }
    }
    yield rows;
    rows = [];
  }
  endSentence();
  yield rows;
}
