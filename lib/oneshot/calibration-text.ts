import fs from 'node:fs';
import { InputError } from '../common/errors.js';
import { readHubTable, readTable } from '../data/read-table.js';
import { mapInBatches, type Token, type Tokenizer } from '../data/tokenizer.js';
import { isHubId } from '../hub/snapshot.js';
import type { Inputs } from '../nn/inputs.js';

/** A data file or hub dataset with a `text` column; texts; token ids; or, for any model, batches of inputs. */
export type CalibrationDataset =
  string | readonly string[] | readonly (readonly number[])[] | Iterable<Inputs>;

/** How much calibration text to take, and from which column. */
export interface TextLimits {
  numCalibrationSamples: number;
  maxSeqLength: number;
  textColumn?: string;
}

async function textsIn(source: string, { numCalibrationSamples, textColumn }: TextLimits): Promise<string[]> {
  const table = await (fs.existsSync(source) || !isHubId(source)
    ? readTable(source)
    : readHubTable(source, undefined, ['train', 'train_sft']));
  const column = table.column(
    textColumn ? [textColumn] : ['text', 'sentence', 'context', 'messages'],
    '--text_column',
  );
  const texts = new Set<string>();
  for (const row of table.rows) {
    const value = row.values[column];
    const text = Array.isArray(value)
      ? (value as { content?: string }[]).map((message) => message.content).join('\n\n')
      : table.text(row, column);
    if (text.trim() && texts.add(text).size === numCalibrationSamples) break;
  }
  return [...texts];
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
