// The inputs of `predict`, a few at a time.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { isDirectory } from '../common/files.js';
import { Progress } from '../common/progress.js';
import { counted, tellSummary } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { Place, ReadOptions, Row } from '../data/tables/reading.js';
import { isBlank } from '../data/tables/table.js';
import type { ColumnOptions, Task } from '../tasks/task.js';

/** How many inputs are in memory at once, and how many a kill can lose. */
const INPUTS_AT_ONCE = 512;
/** Without an output file, fewer rows get no progress bar. */
const MANY_ROWS = 2048;

/** The flags that say what is read. */
export interface InputFlags extends ReadOptions, ColumnOptions {
  context?: string;
  inputFile?: string;
  outputFile?: string;
}

/** An input, and the row of the data file that it came from. */
export interface Given {
  input: unknown;
  place?: Place;
}

/** With `isRowForRow`, an empty row is an input too. The first `skipped` inputs are left out. */
export interface InputChoice {
  isRowForRow?: boolean;
  skipped?: number;
}

async function* inputsInFile(
  file: string,
  task: Task,
  flags: InputFlags,
  { isRowForRow = false, skipped = 0 }: InputChoice,
): AsyncGenerator<Given[]> {
  // A column that is asked for by name has a header.
  const isNamed = [flags.textColumnName, ...(flags.inputColumnNames ?? [])].some(
    (name) => name && !/^column_\d+$/.test(name),
  );
  const header = flags.header ?? (isNamed && isRowForRow ? true : undefined);
  const data = await openTable(file, { ...flags, header, isRowForRow });
  const columns = task.inputColumns(data, flags);
  const isEmpty = (row: Row): boolean => columns.every((column) => isBlank(row, column));
  let total = 0;
  let empty = 0;
  await data.forEach((row) => {
    empty += Number(isEmpty(row));
    if (isEmpty(row) && !isRowForRow) data.findings.leaveOut(row, 'empty');
    else total++;
  });
  const notes = data.findings.describe();
  if (isRowForRow && empty > 0) {
    notes.push(`${counted(empty, 'empty row')} kept, so that the matrix's rows are the file's`);
  }
  if (skipped > 0) {
    notes.push(`an earlier run answered ${counted(skipped, 'row')}, so this one goes on from there`);
  }
  tellSummary(
    { columns: `'${columns.join("' and '")}'`, inputs: `${counted(total, 'row')} of ${file}` },
    notes,
  );

  const showsProgress = flags.outputFile !== undefined || total > MANY_ROWS;
  const bar = showsProgress ? new Progress('predicting', total - skipped) : undefined;
  const wanted = data.where((row) => isRowForRow || !isEmpty(row)).where((_, index) => index >= skipped);
  let done = 0;
  try {
    for await (const batch of wanted.batches()) {
      for (let start = 0; start < batch.length; start += INPUTS_AT_ONCE) {
        const rows = batch.slice(start, start + INPUTS_AT_ONCE);
        yield rows.map((row) => ({
          input: task.inputInRow(row, columns),
          place: { source: row.source, unit: row.unit, number: row.number },
        }));
        done += rows.length;
        bar?.update(done);
      }
    }
  } finally {
    bar?.stop();
  }
}

/** The texts on the command line, and then the file's inputs. */
export async function* inputsOf(
  texts: string[],
  task: Task,
  flags: InputFlags,
  { isRowForRow, skipped = 0 }: InputChoice = {},
): AsyncGenerator<Given[]> {
  if (texts.length > skipped) {
    yield texts.slice(skipped).map((text) => ({ input: task.inputForText?.(text, flags.context) ?? text }));
  }
  if (flags.inputFile === undefined) return;
  yield* inputsInFile(flags.inputFile, task, flags, {
    isRowForRow,
    skipped: Math.max(0, skipped - texts.length),
  });
}

/** The sizes and times of a file, or of a folder's files. A hub name has none. */
function stampsOf(location: string): string[] {
  const files = isDirectory(location)
    ? fs.readdirSync(location).map((name) => path.join(location, name))
    : [location];
  return files.flatMap((file) => {
    const status = fs.statSync(file, { throwIfNoEntry: false });
    const isOwnOutput = /\.(partial|partial\.json|npy|jsonl)$/.test(file) && file !== location;
    return status?.isFile() && !isOwnOutput ? `${path.resolve(file)} ${status.size} ${status.mtimeMs}` : [];
  });
}

/** Differs if the data, the model or any flag does. Nothing for a pipe or a URL, which may have changed unseen. */
export function jobOf(
  texts: string[],
  flags: InputFlags & { modelPath: string; json?: boolean },
): string | undefined {
  const { json: _, ...settings } = flags;
  const data = flags.inputFile === undefined ? [] : stampsOf(flags.inputFile);
  if (data.length === 0 || flags.modelPath.includes('://')) return undefined;
  const facts = [texts, Object.entries(settings).sort(), data, stampsOf(flags.modelPath)];
  return createHash('sha256').update(JSON.stringify(facts)).digest('hex');
}
