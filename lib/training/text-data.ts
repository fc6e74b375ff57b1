// From a text command's flags to its training and validation examples.
import { createHash } from 'node:crypto';
import { InputError } from '../common/errors.js';
import { deriveSeed } from '../common/numbers.js';
import { suggest } from '../common/spelling.js';
import type { Dataset } from '../data/dataset.js';
import { plainKey, type SplitPlan, stratifiedSplit } from '../data/split.js';
import { openHubTable, openTable } from '../data/tables/read-table.js';
import type { ReadOptions } from '../data/tables/reading.js';
import type { Table } from '../data/tables/table.js';
import type { Tokenizer } from '../data/tokenizer.js';
import { textOf } from '../evaluation/grader.js';
import { type HubDataset, openHubDataset } from '../hub/dataset.js';
import type { FeatureStore } from '../tasks/feature-store.js';
import type { Problem } from '../tasks/task.js';

const GLUE_TASKS = ['cola', 'mnli', 'mrpc', 'qnli', 'qqp', 'rte', 'sst2', 'stsb', 'wnli'];
const SPLITS = {
  train: ['train', 'training'],
  validation: ['validation', 'validation_matched', 'valid', 'dev', 'val', 'test'],
};

/** The flags that say where examples are. */
export interface DataSources extends ReadOptions {
  trainFile?: string;
  validationFile?: string;
  datasetName?: string;
  datasetConfigName?: string;
  /** Of GLUE. */
  taskName?: string;
}

/** For each split that there is, what opens it. */
export type Splits = Partial<Record<keyof typeof SPLITS, () => Promise<Table>>>;

function hubDatasetOf({ datasetName, datasetConfigName, taskName }: DataSources): Promise<HubDataset> {
  if (datasetName !== undefined && datasetName !== 'glue') {
    return openHubDataset(datasetName, datasetConfigName);
  }
  const task = (datasetConfigName ?? taskName)?.toLowerCase().replace('-', '');
  if (datasetName === undefined && !GLUE_TASKS.includes(task ?? '')) {
    throw new InputError(`GLUE has no task '${taskName}'.${suggest(task ?? '', GLUE_TASKS)}`);
  }
  return openHubDataset('nyu-mll/glue', task);
}

/** Files win over a hub dataset. */
export async function findSplits(sources: DataSources): Promise<Splits> {
  const { trainFile, validationFile, datasetName, taskName } = sources;
  const opener = (file: string | undefined): Splits['train'] =>
    file === undefined ? undefined : () => openTable(file, sources);
  if ((trainFile ?? validationFile) !== undefined || (datasetName ?? taskName) === undefined) {
    return { train: opener(trainFile), validation: opener(validationFile) };
  }
  const dataset = await hubDatasetOf(sources);
  const hasValidation = SPLITS.validation.some((name) => dataset.splits.has(name));
  return {
    train: () => openHubTable(dataset, SPLITS.train, sources),
    validation: hasValidation ? () => openHubTable(dataset, SPLITS.validation, sources) : undefined,
  };
}

/** Opens a split that must be there. */
export function openSplit(splits: Splits, split: keyof Splits): Promise<Table> {
  const open = splits[split];
  if (!open) {
    throw new InputError(`There is no ${split} data. Pass --${split}-file, --dataset-name or --task-name.`);
  }
  return open();
}

/** Holds rows out for validation, from so many first ones that `limit` are left for training. */
export async function splitRows(
  whole: Table,
  problem: Problem,
  plan: SplitPlan,
  limit: number | undefined,
): Promise<{ train: Table; validation?: Table }> {
  const table = whole.head(limit && Math.ceil(limit / (1 - plan.percentage / 100)));
  const strata: number[] = [];
  const keys: string[] = [];
  const columns = problem.inputColumns(table);
  await table.forEach((row) => {
    const text = plainKey(columns.map((column) => textOf(row.values[column])).join(' | '));
    strata.push(problem.stratumOf?.(table, row) ?? 0);
    keys.push(createHash('md5').update(text).digest('base64'));
  });
  const heldOut = stratifiedSplit(strata, keys, plan);
  if (heldOut.size === 0) return { train: table };
  return {
    train: table.where((_, index) => !heldOut.has(index)),
    validation: table.where((_, index) => heldOut.has(index)),
  };
}

/** Features, with the tokenizer that made them. */
export interface Tokenized {
  features: FeatureStore;
  tokenizer: Tokenizer;
}

/** Pads each batch to its own longest example. */
export function textDataset(
  problem: Problem,
  { features, tokenizer }: Tokenized,
  teacher?: Tokenized,
): Dataset {
  return {
    length: features.length,
    batch(indices, { seed, training }) {
      if (problem.batchOf) {
        const { sequences, labels } = problem.batchOf(features, indices, training);
        const teacherInputs = teacher?.tokenizer.pad(
          problem.batchOf(teacher.features, indices, training).sequences,
        );
        return { inputs: tokenizer.pad(sequences), labels, teacherInputs };
      }
      const rows = indices.map((index) => {
        const feature = features.at(index);
        return problem.augment?.(feature, tokenizer, deriveSeed(training ? seed : 0, index)) ?? feature;
      });
      return {
        inputs: tokenizer.pad(rows.map(({ tokens }) => tokens)),
        labels: problem.labelsOf?.(rows),
        teacherInputs: teacher?.tokenizer.pad(indices.map((index) => teacher.features.at(index).tokens)),
      };
    },
  };
}
