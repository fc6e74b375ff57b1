// JSON and JSON Lines, in the shapes that datasets, pandas and SQuAD write.
import { InputError, memberOf, messageOf, printable } from '../../common/errors.js';
import { isPlainObject, mapValues, toList } from '../../common/objects.js';
import { USUAL_COLUMN } from './grid.js';
import { JsonSplitter, type JsonText } from './json-values.js';
import { errorAt, type Place, type Reading, type Row, type RowBatches } from './reading.js';

/** Keys whose list belongs to one record, and is no column of many. */
const LISTS_OF_ONE = /^(tokens|words|input_ids|messages|conversations)$/;

function parse({ text, line }: JsonText, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    try {
      // Python writes NaN for a missing number.
      return JSON.parse(
        text.replace(/"(?:[^"\\]|\\.)*"|-?\b(NaN|Infinity)\b/g, (whole, bare?: string) =>
          bare ? 'null' : whole,
        ),
      );
    } catch (error) {
      const position = Number(/position (\d+)/.exec(messageOf(error))?.[1] ?? 0);
      const number = line + text.slice(0, position).trimEnd().split('\n').length - 1;
      throw new InputError(`${source}, line ${number}, is not valid JSON: ${printable(messageOf(error))}`);
    }
  }
}

/** SQuAD nests questions in paragraphs, and paragraphs in articles. */
function questionsIn(record: unknown): unknown[] {
  const paragraphs = memberOf(record, 'paragraphs');
  if (!Array.isArray(paragraphs)) return [record];
  return paragraphs.flatMap((paragraph: unknown) =>
    toList(memberOf(paragraph, 'qas') ?? []).map((question) => ({
      ...question,
      context: memberOf(paragraph, 'context'),
    })),
  );
}

/** From `{ column: { index: value } }` or `{ column: [values] }`. */
function transposed(columns: Record<string, unknown>): unknown[] {
  const indices = new Set(Object.values(columns).flatMap((column) => Object.keys(column ?? {})));
  return [...indices].map((index) => mapValues(columns, (column) => memberOf(column, index)));
}

/** The records of a file that is one object. */
function recordsIn(document: unknown): unknown[] {
  if (!isPlainObject(document)) return [document];
  const { data, columns } = document;
  if (Array.isArray(data) && Array.isArray(columns)) {
    return data.map((cells) =>
      Object.fromEntries(columns.map((name, index) => [String(name), memberOf(cells, index)])),
    );
  }
  if (Array.isArray(data)) return data;
  const entries = Object.entries(document);
  const values = Object.values(document);
  if (values.length > 0 && values.every(isPlainObject)) {
    const isByRow =
      entries.every(([key]) => /^\d+$/.test(key)) ||
      Object.keys(values[0]).some((key) => USUAL_COLUMN.test(key));
    return isByRow ? values : transposed(document);
  }
  const lists = entries.filter((entry): entry is [string, unknown[]] => Array.isArray(entry[1]));
  const isOfOne = ([key, [first]]: [string, unknown[]]): boolean =>
    (LISTS_OF_ONE.test(key) && !Array.isArray(first)) || (key === 'prompt' && isPlainObject(first));
  if (lists.some(isOfOne)) return [document];
  const holdsRecords =
    lists.length === 1 && isPlainObject(lists[0][1][0]) && !entries.some(([key]) => USUAL_COLUMN.test(key));
  if (holdsRecords) return lists[0][1];
  const areColumns =
    lists.length > 0 &&
    lists.length === entries.length &&
    lists.every(([, list]) => list.length === lists[0][1].length);
  return areColumns ? transposed(document) : [document];
}

function toRow(value: unknown, source: string, unit: Place['unit'], number: number): Row {
  const values = typeof value === 'string' ? { text: value } : value;
  if (isPlainObject(values)) return { source, unit, number, values };
  throw errorAt({ source, unit, number }, 'each record must be a JSON object.');
}

/** The rows of a JSON array, of JSON Lines, or of one object that holds a table. */
export async function* readJsonRows(text: AsyncIterable<string>, { source }: Reading): RowBatches {
  const splitter = new JsonSplitter(source);
  let count = 0;
  const add = (rows: Row[], record: unknown, line?: number): void => {
    for (const one of questionsIn(record)) {
      rows.push(toRow(one, source, line ? 'line' : 'record', line ?? ++count));
    }
  };
  const rowsOf = (values: JsonText[], isTable: boolean): Row[] => {
    const rows: Row[] = [];
    for (const value of values) {
      const parsed = parse(value, source);
      if (isTable) for (const record of recordsIn(parsed)) add(rows, record);
      else add(rows, parsed, splitter.isArray ? undefined : value.line);
    }
    return rows;
  };

  // A first value waits, since it is a whole table if no other follows.
  let waiting: JsonText[] = [];
  let isTable = true;
  for await (const piece of text) {
    waiting = waiting.concat(splitter.split(piece));
    isTable &&= !splitter.isArray && waiting.length <= 1;
    if (!isTable) yield rowsOf(waiting.splice(0), false);
  }
  waiting.push(...splitter.finish());
  yield rowsOf(waiting, isTable && waiting.length === 1);
}
