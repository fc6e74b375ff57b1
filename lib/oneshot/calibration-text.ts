import fs from 'node:fs';
import { InputError, memberOf, warn } from '../common/errors.js';
import { counted, tellSummary } from '../data/summary.js';
import { openHubTable, openTable } from '../data/tables/read-table.js';
import type { ReadOptions, Row } from '../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../data/tables/table.js';
import { mapInBatches, type Token, type Tokenizer } from '../data/tokenizer.js';
import { openHubDataset } from '../hub/dataset.js';
import { isHubId } from '../hub/ids.js';
import type { Inputs } from '../nn/inputs.js';

/** A data file or hub dataset with a `text` column; texts; token ids; or, for any model, batches of inputs. */
export type CalibrationDataset =
  string | readonly string[] | readonly (readonly number[])[] | Iterable<Inputs>;

/** How much calibration text to take, and from which column. */
export interface TextLimits extends ReadOptions {
  datasetConfigName?: string;
  /** Prints what was read. */
  progress?: boolean;
  numCalibrationSamples: number;
  maxSeqLength: number;
  textColumn?: string;
}

async function openSource(source: string, limits: TextLimits): Promise<Table> {
  if (fs.existsSync(source) || !isHubId(source)) return openTable(source, limits);
  return openHubTable(await openHubDataset(source, limits.datasetConfigName), ['train', 'train_sft'], limits);
}

function textOfRow(row: Row, column: string): string {
  const value = row.values[column];
  if (Array.isArray(value)) return value.map((message) => memberOf(message, 'content')).join('\n\n');
  return isBlank(row, column) ? '' : textIn(row, column);
}

/** The first distinct texts. Nothing after them is read. */
async function firstTexts(table: Table, column: string, count: number): Promise<string[]> {
  const texts = new Set<string>();
  for await (const rows of table.batches()) {
    for (const row of rows) {
      const text = textOfRow(row, column);
      if (text.trim() === '') table.findings.leaveOut(row, 'the text is missing');
      else if (texts.has(text)) table.findings.leaveOut(row, 'the same text again');
      else texts.add(text);
      if (texts.size === count) return [...texts];
    }
  }
  return [...texts];
}

async function textsIn(source: string, limits: TextLimits): Promise<string[]> {
  const table = await openSource(source, limits);
  const usual = [
    'text',
    'sentence',
    'context',
    'messages',
    ...(table.columns.length === 1 ? table.columns : []),
  ];
  const column = table.column(limits.textColumn ? [limits.textColumn] : usual, '--text_column');
  const texts = await firstTexts(table, column, limits.numCalibrationSamples);
  const notes = table.findings.describe().map((finding) => `${table.source}: ${finding}`);
  if (limits.progress) {
    tellSummary(
      { columns: `text in '${column}'`, calibration: `${counted(texts.length, 'row')} of ${table.source}` },
      notes,
    );
  } else {
    for (const note of notes) warn(`${note}.`);
  }
  return texts;
}

/** The first samples' tokens; `undefined` if the dataset holds tensors instead. */
export async function calibrationTokens(
  dataset: CalibrationDataset,
  tokenizer: () => Tokenizer,
  limits: TextLimits,
): Promise<Pick<Token, 'id' | 'typeId'>[][] | undefined> {
  const { numCalibrationSamples: count, maxSeqLength: maxLength } = limits;
  if (typeof dataset !== 'string' && !Array.isArray(dataset)) return undefined;
  const samples: unknown[] =
    typeof dataset === 'string' ? await textsIn(dataset, limits) : dataset.slice(0, count);
  if (samples.length === 0) throw new InputError('The calibration dataset is empty.');
  if (samples.every((sample) => typeof sample === 'string')) {
    const loaded = tokenizer();
    return (await mapInBatches(samples, (text) => loaded.encode(text, { maxLength }))).filter(
      ({ length }) => length > 0,
    );
  }
  const areIds = samples.every((sample) => Array.isArray(sample) && typeof sample[0] === 'number');
  return areIds
    ? (samples as number[][]).map((ids) => ids.slice(0, maxLength).map((id) => ({ id, typeId: 0 })))
    : undefined;
}
