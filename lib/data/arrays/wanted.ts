// What the readers of arrays are asked for, and what they give.
import { asText } from '../../common/objects.js';
import type { Config } from '../../runtime/format/config.js';
import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Place, ReadOptions } from '../tables/reading.js';
import type { StoredArray } from './npy.js';

/** What a column or an array of labels is usually called. */
export const LABEL_NAMES = /^(labels?|targets?|y|class)$/i;

/** The key of config.json under which a result lists its inputs' columns or arrays. */
export const COLUMNS_KEY = 'input_columns';

/** Those of a config. */
export function usualNamesIn({ [COLUMNS_KEY]: names }: Config): string[] | undefined {
  return Array.isArray(names) ? names.map(asText) : undefined;
}

/** One of a model's inputs. What its file does not say is absent. */
export interface WantedInput {
  name?: string;
  /** Without the batch. */
  shape?: number[];
  dtype?: DType;
}

/** Which columns or arrays to take. */
export interface ArrayOptions extends ReadOptions {
  inputColumnNames?: string[];
  labelColumnName?: string;
  /** Those that the model was compressed with. They count where the file has them all. */
  usualNames?: string[];
  /** For answers alone, of which every row must get one. */
  ignoresLabels?: boolean;
}

/** A file's examples, a row of each array for each. */
export interface FoundArrays {
  inputs: Tensor[];
  /** Of the columns or arrays that they came from. */
  names: string[];
  labels?: StoredArray;
  /** For a table: where each row stands in it. */
  places?: Place[];
  /** For people: what was taken for what, and what else they should know. */
  description: string;
  notes: string[];
}
