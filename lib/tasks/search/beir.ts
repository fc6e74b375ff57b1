// A folder in BEIR's layout: corpus.jsonl, queries.jsonl, and judgements in qrels/*.tsv.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../common/errors.js';
import { isDirectory } from '../../common/files.js';
import { getOrAdd, present } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import { openTable } from '../../data/tables/read-table.js';
import { errorAt, type ReadOptions, type Row } from '../../data/tables/reading.js';
import { type Table, textIn } from '../../data/tables/table.js';
import { scoreIn } from '../pair-columns.js';
import type { ExampleSet } from '../task.js';
import { judgedQueries, passageIn } from './search-data.js';

/** The judgements to take, where there are several files. */
const SPLITS = ['test', 'dev', 'validation', 'train'];

function fileIn(folder: string, stem: string): string | undefined {
  const name = fs.readdirSync(folder).find((own) => own.startsWith(`${stem}.`));
  return name && path.join(folder, name);
}

/** True for a folder that holds a corpus. */
export function isBeirFolder(source: string): boolean {
  return isDirectory(source) && fileIn(source, 'corpus') !== undefined;
}

function judgementFileIn(folder: string): string | undefined {
  const qrels = path.join(folder, 'qrels');
  if (!isDirectory(qrels)) return fileIn(folder, 'qrels');
  const any = fs.readdirSync(qrels).find((name) => name.endsWith('.tsv') && !name.startsWith('.'));
  return SPLITS.map((split) => fileIn(qrels, split)).find(Boolean) ?? (any && path.join(qrels, any));
}

/** A table that went through pandas may write the id 3 as 3.0. */
const idIn = (row: Row, column: string): string =>
  textIn(row, column)
    .trim()
    .replace(/^(\d+)\.0$/, '$1');

/** Each row by its id. */
async function rowsById(table: Table): Promise<Map<string, Row>> {
  const idColumn = table.column(['_id', 'id']);
  const rows = new Map<string, Row>();
  await table.forEach((row) => {
    const id = idIn(row, idColumn);
    if (rows.has(id)) throw errorAt(row, `the id '${id}' was used before. Give each row its own.`);
    rows.set(id, row);
  });
  return rows;
}

/** `[query id, document id, gain]` for each row. */
async function readJudgements(table: Table): Promise<[string, string, number][]> {
  const isPlain = table.findings.lacksHeader && table.columns.length === 3;
  const [query, document, score] = isPlain
    ? table.columns
    : [
        table.column(['query-id', 'qid']),
        table.column(['corpus-id', 'doc-id']),
        table.column(['score', 'relevance']),
      ];
  const judgements: [string, string, number][] = [];
  await table.forEach((row) => {
    const gain = scoreIn(row, score);
    if (gain === undefined) throw errorAt(row, `'${score}' must be a number.`);
    judgements.push([idIn(row, query), idIn(row, document), gain]);
  });
  return judgements;
}

/** The judged queries with their corpus; or, of a folder that has no queries, the passages. */
export async function readBeir(folder: string, { encoding }: ReadOptions): Promise<ExampleSet> {
  const documents = await openTable(present(fileIn(folder, 'corpus')), { encoding });
  const documentRows = await rowsById(documents);
  const passages = [...documentRows.values()].map((row) =>
    passageIn(row, documents.column(['text']), documents.find('title')),
  );
  const corpus = passages.map(({ document }) => document);
  const queryFile = fileIn(folder, 'queries');
  const judgementFile = judgementFileIn(folder);
  if (queryFile === undefined && judgementFile === undefined) {
    const examples = passages.filter(({ document }) => document !== '').map((own) => ({ inputs: [own] }));
    return { examples, corpus, inputColumns: ['text'], remarks: documents.findings.describe() };
  }
  if (queryFile === undefined || judgementFile === undefined) {
    throw new InputError(
      `${folder} has no ${queryFile ? 'judgements in qrels/test.tsv' : 'queries.jsonl'}. Add them; or, to do without, name its corpus file itself.`,
    );
  }

  const queries = await openTable(queryFile, { encoding });
  const queryRows = await rowsById(queries);
  const judgements = await openTable(judgementFile, { encoding });
  const positions = new Map([...documentRows.keys()].map((id, at) => [id, at]));
  const judged = new Map<string, Map<number, number>>();
  let strays = 0;
  for (const [queryId, documentId, gain] of await readJudgements(judgements)) {
    const row = queryRows.get(queryId);
    const position = positions.get(documentId);
    if (row === undefined || position === undefined) {
      strays++;
    } else {
      getOrAdd(judged, textIn(row, queries.column(['text'])), () => new Map<number, number>()).set(
        position,
        gain,
      );
    }
  }
  const examples = judgedQueries(judged);
  if (examples.length === 0) {
    throw new InputError(
      `No row of ${judgementFile} joins a query with a document. Check that its ids are those of the other two files.`,
    );
  }
  const unjudged = queryRows.size - examples.length;
  return {
    examples,
    corpus,
    inputColumns: ['text'],
    labelColumn: path.relative(folder, judgementFile),
    remarks: [
      ...[documents, queries, judgements].flatMap(({ findings }) => findings.describe()),
      ...(strays > 0 ? [`left out ${counted(strays, 'judgement')} whose ids are in neither file`] : []),
      ...(unjudged > 0
        ? [`left out ${counted(unjudged, 'query')} with no document that answers, or with another's text`]
        : []),
    ],
  };
}
