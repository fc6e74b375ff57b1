import fs from 'node:fs';
import { InputError, listSome, messageOf } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { ZipArchive } from '../../common/zip.js';
import { Grid } from './grid.js';
import type { Reading, RowBatches } from './reading.js';

/** A workbook is read whole. */
const MAX_UNPACKED_BYTES = 256 * 2 ** 20;

/** As a spreadsheet would write it to CSV. */
function cellText(value: unknown): string {
  if (value instanceof Date) return value.toISOString().replace('T00:00:00.000Z', '');
  return ['string', 'number', 'boolean'].includes(typeof value) ? String(value) : '';
}

async function sheetsOf({ file, source }: Reading): Promise<{ sheet: string; data: unknown[][] }[]> {
  const archive = present(ZipArchive.open(file, 'workbook'));
  if (!archive.find('workbook.xml')) {
    throw new InputError(
      `${source} is an archive, and no .xlsx workbook. Unpack it, or save it as .xlsx or CSV.`,
    );
  }
  if (archive.unpackedSize > MAX_UNPACKED_BYTES) {
    throw new InputError(
      `${source} unpacks to more than ${MAX_UNPACKED_BYTES / 2 ** 20} MB, the most for a workbook. Save it as CSV.`,
    );
  }
  const { default: readWorkbook } = await import('read-excel-file/node');
  try {
    return await readWorkbook(fs.readFileSync(file), { trim: false });
  } catch (error) {
    throw archive.file.damaged(messageOf(error));
  }
}

/** The rows of one sheet of an .xlsx file. */
export async function* readExcel(reading: Reading): RowBatches {
  const { source, options, findings } = reading;
  const sheets = (await sheetsOf(reading)).filter(({ data }) => data.length > 0);
  const names = listSome(
    sheets.map(({ sheet }) => `'${sheet}'`),
    20,
  );
  const chosen = sheets.find(({ sheet }) => sheet === (options.sheet ?? sheet));
  if (!chosen && sheets.length > 0) {
    throw new InputError(`${source} has no sheet '${options.sheet}'. Choose one with --sheet: ${names}.`);
  }
  if (!chosen) return;
  if (sheets.length > 1 && options.sheet === undefined) {
    findings.remark(`read the first of the sheets ${names}; choose another with --sheet`);
  }
  const rows = chosen.data.map((cells, index) => ({ number: index + 1, cells: cells.map(cellText) }));
  const grid = new Grid(rows, 'row', reading);
  yield grid.rows(rows);
  grid.finish();
}
