// Data for search, from a table: passages alone, or queries with the documents that answer them.
import path from 'node:path';
import { getOrAdd } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import type { Row } from '../../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../../data/tables/table.js';
import type { Example } from '../../evaluation/grader.js';
import { readPairs, rowsIn } from '../examples.js';
import { pairColumnsOf } from '../pair-columns.js';
import type { ExampleSet, Reading, Use } from '../task.js';
import type { Passage } from './made-queries.js';

/** Texts that are mostly longer than this are passages, which people search and do not compare. */
const PASSAGE_CHARACTERS = 160;
const QUERY_NAME = /^(query|question|anchor)$/i;
const PASSAGE_NAME = /^(document|passage|chunk)s?$/i;

/** A query's label: the documents that answer it, by their positions in the corpus, and how well. */
export type Judgements = [document: number, gain: number][];

/** What a user types. */
export interface Query {
  query: string;
}

/** Queries beside documents, and passages, are for search. Other pairs and short texts are compared with each other. */
export function useOfTable(table: Table, options: Reading['options']): Use {
  const { texts, score } = pairColumnsOf(table, options);
  const cells = table.sample.map((row) => (isBlank(row, texts[0]) ? '' : textIn(row, texts[0])));
  if (texts.length > 1) {
    // With a score for only one document of each query, there is no list to put in order.
    const hasLists = score === undefined || new Set(cells).size < 0.75 * cells.length;
    return QUERY_NAME.test(texts[0]) && hasLists ? 'search' : 'similarity';
  }
  const isCorpus = PASSAGE_NAME.test(texts[0]) || path.basename(table.source).startsWith('corpus.');
  const long = cells.filter(({ length }) => length >= PASSAGE_CHARACTERS);
  return isCorpus || 2 * long.length > cells.length ? 'search' : 'similarity';
}

/** A title goes before its text, as BEIR has it. */
export function passageIn(row: Row, column: string, titleColumn: string | undefined): Passage {
  const text = isBlank(row, column) ? '' : textIn(row, column);
  if (titleColumn === undefined || isBlank(row, titleColumn)) return { document: text };
  const title = textIn(row, titleColumn);
  return { document: `${title} ${text}`.trim(), title };
}

async function readPassages(table: Table, column: string): Promise<ExampleSet> {
  const title = column === table.find('title') ? undefined : table.find('title');
  const inputColumns = title === undefined ? [column] : [title, column];
  const passages = (await rowsIn(table, inputColumns)).map((row) => passageIn(row, column, title));
  return {
    inputColumns,
    examples: passages.map((passage) => ({ inputs: [passage] })),
    corpus: [...new Set(passages.map(({ document }) => document))],
  };
}

/** The queries that some document answers. */
export function judgedQueries(judged: Map<string, Map<number, number>>): Example<Judgements>[] {
  const examples = [...judged].map(([query, gains]) => ({
    inputs: [{ query }],
    label: [...gains].filter(([, gain]) => gain > 0),
  }));
  return examples.filter(({ label }) => label.length > 0);
}

/** Each query is one example, however many rows it has. Without a score, a row's document answers its query. */
export async function readSearchData(reading: Reading): Promise<ExampleSet> {
  const { texts, score } = pairColumnsOf(reading.table, reading.options);
  if (texts.length === 1) return readPassages(reading.table, texts[0]);
  const positions = new Map<string, number>();
  const judged = new Map<string, Map<number, number>>();
  for (const { inputs, label } of (await readPairs({ ...reading, wantsLabels: true })).examples) {
    const [query, ...documents] = inputs as string[];
    const [own] = documents.map((document) => getOrAdd(positions, document, () => positions.size));
    const gains = getOrAdd(judged, query, () => new Map<number, number>());
    if (documents.length > 0) gains.set(own, (label as number | undefined) ?? 1);
  }
  const examples = judgedQueries(judged);
  const unanswered = judged.size - examples.length;
  return {
    examples,
    inputColumns: texts,
    labelColumn: score ?? texts[1],
    corpus: [...positions.keys()],
    remarks: unanswered > 0 ? [`left out ${counted(unanswered, 'query')} that no document answers`] : [],
  };
}
