import fs from 'node:fs';
import { InputError, memberOf, messageOf, warn } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { isPlainObject, mapValues } from '../common/objects.js';
import type { Message } from '../data/chat.js';
import { counted, tellSummary } from '../data/summary.js';
import { openHubTable, openTable } from '../data/tables/read-table.js';
import { errorAt, type ReadOptions, type Row } from '../data/tables/reading.js';
import { listIn, type Table } from '../data/tables/table.js';
import { openHubDataset } from '../hub/dataset.js';
import { isHubId } from '../hub/ids.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { mapInTurns } from '../runtime/support/turns.js';
import { tensorsIn } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import { isEmptySample, SAMPLE_KEYS, SampleEncoder, sampleIn } from './samples.js';

/** One text, its token ids, or a conversation; alone, or under the key that a data file would have. */
export type CalibrationSample =
  | string
  | readonly number[]
  | readonly Message[]
  | { text: string }
  | { messages: readonly Message[] }
  | { input_ids: readonly number[]; attention_mask?: readonly number[] };

/** A data file or hub dataset; samples; or, for any model, batches of inputs. */
export type CalibrationDataset =
  | string
  | readonly string[]
  | readonly (readonly number[])[]
  | Iterable<CalibrationSample>
  | Iterable<Inputs>;

/** How much calibration text to take, and from which column. */
export interface TextLimits extends ReadOptions {
  datasetConfigName?: string;
  /** Prints what was read. */
  progress?: boolean;
  numCalibrationSamples: number;
  maxSeqLength: number;
  textColumn?: string;
}

type Resolved = ReturnType<SampleEncoder['resolve']>;

/** A spreadsheet holds these columns' lists as text. */
const LIST_COLUMN = /^(input_ids|attention_mask|messages|conversations?)$/i;

async function openSource(source: string, limits: TextLimits): Promise<Table> {
  if (fs.existsSync(source) || !isHubId(source)) return openTable(source, limits);
  return openHubTable(await openHubDataset(source, limits.datasetConfigName), ['train', 'train_sft'], limits);
}

/** `undefined` for an empty one. `place` makes the error for one that is wrong. */
function resolved(
  value: unknown,
  key: string | undefined,
  encoder: SampleEncoder,
  place: (problem: string) => Error,
): Resolved | undefined {
  try {
    const sample = sampleIn(value, key);
    return isEmptySample(sample) ? undefined : encoder.resolve(sample);
  } catch (error) {
    throw error instanceof InputError ? place(messageOf(error)) : error;
  }
}

const cellsOf = (row: Row): Row['values'] =>
  Object.fromEntries(
    Object.entries(row.values).map(([key, cell]) => [
      key,
      (LIST_COLUMN.test(key) ? listIn(row, key) : undefined) ?? cell,
    ]),
  );

/** The first distinct samples. Nothing after them is read. */
async function firstSamples(
  table: Table,
  column: string,
  encoder: SampleEncoder,
  count: number,
): Promise<Resolved[]> {
  const samples = new Map<string, Resolved>();
  for await (const rows of table.batches()) {
    for (const row of rows) {
      const sample = resolved(cellsOf(row), column, encoder, (problem) => errorAt(row, problem));
      const key = JSON.stringify(sample);
      if (!sample) table.findings.leaveOut(row, 'the text is missing');
      else if (samples.has(key)) table.findings.leaveOut(row, 'the same text again');
      else samples.set(key, sample);
      if (samples.size === count) return [...samples.values()];
    }
  }
  return [...samples.values()];
}

async function samplesInFile(
  source: string,
  encoder: SampleEncoder,
  limits: TextLimits,
): Promise<Resolved[]> {
  const table = await openSource(source, limits);
  const usual = table.find(...SAMPLE_KEYS) ?? (table.columns.length === 1 ? table.columns[0] : 'text');
  const column = table.column([limits.textColumn ?? usual], '--text-column');
  const samples = await firstSamples(table, column, encoder, limits.numCalibrationSamples);
  const notes = table.findings.describe().map((finding) => `${table.source}: ${finding}`);
  if (limits.progress) {
    const kind = samples.some((sample) => 'ids' in sample) ? 'token ids' : 'text';
    const columns = samples.some(({ isTemplated }) => isTemplated)
      ? `messages in '${column}', through the chat template`
      : `${kind} in '${column}'`;
    tellSummary({ columns, calibration: `${counted(samples.length, 'row')} of ${table.source}` }, notes);
  } else {
    for (const note of notes) warn(`${note}.`);
  }
  return samples;
}

function samplesInList(
  list: unknown[],
  encoder: SampleEncoder,
  { numCalibrationSamples: count, textColumn }: TextLimits,
): Resolved[] {
  const first = list.slice(0, count);
  const samples = first.flatMap(
    (value, at) =>
      resolved(value, textColumn, encoder, (problem) => new InputError(`In dataset[${at}], ${problem}`)) ??
      [],
  );
  if (samples.length < first.length) {
    warn(`${counted(first.length - samples.length, 'empty sample')} of the dataset left out.`);
  }
  return samples;
}

/** The first samples' token ids; `undefined` if the dataset holds tensors instead. */
export async function calibrationTokens(
  dataset: string | unknown[],
  model: Module,
  location: string,
  limits: TextLimits,
): Promise<number[][] | undefined> {
  if (typeof dataset !== 'string' && tensorsIn(dataset[0]).length > 0) return undefined;
  const encoder = new SampleEncoder(model, location, limits.maxSeqLength);
  const samples =
    typeof dataset === 'string'
      ? await samplesInFile(dataset, encoder, limits)
      : samplesInList(dataset, encoder, limits);
  const sequences = (await mapInTurns(samples, (sample) => encoder.encode(sample))).filter(
    ({ length }) => length > 0,
  );
  if (sequences.length === 0) throw new InputError('The calibration dataset is empty.');
  return sequences;
}

/** A padded batch of text as its rows, each with its real tokens alone. */
export function withoutPadding(batch: Inputs): Inputs[] {
  const mask = memberOf(batch, 'attention_mask') ?? memberOf(batch, 'attentionMask');
  if (!isPlainObject(batch) || !(mask instanceof Tensor) || mask.ndim !== 2 || mask.all().item()) {
    return [batch];
  }
  return range(mask.size(0)).flatMap((row) => {
    const real = mask.select(0, row).nonzero().flatten();
    const cut = (values: Tensor): Tensor =>
      values.ndim === 2 ? values.narrow(0, row, 1).indexSelect(1, real) : values.narrow(0, row, 1);
    return real.numel() > 0 ? [mapValues(batch as Record<string, Tensor>, cut)] : [];
  });
}
