import { InputError } from '../common/errors.js';
import { deriveSeed } from '../common/numbers.js';
import { suggest } from '../common/spelling.js';
import type { Dataset } from '../data/dataset.js';
import { readHubTable, readTable } from '../data/read-table.js';
import type { Table } from '../data/table.js';
import type { Tokenizer } from '../data/tokenizer.js';
import type { Feature, Problem } from '../tasks/task.js';

const GLUE_TASKS = ['cola', 'mnli', 'mrpc', 'qnli', 'qqp', 'rte', 'sst2', 'stsb', 'wnli'];
const SPLITS = { train: ['train'], validation: ['validation', 'validation_matched', 'valid', 'dev', 'test'] };

/** The flags that say where examples are. */
export interface DataSources {
  trainFile?: string;
  validationFile?: string;
  datasetName?: string;
  datasetConfigName?: string;
  /** Of GLUE. */
  taskName?: string;
}

/** True if the flags name data for this split. */
export function hasSplit(
  { trainFile, validationFile, datasetName, taskName }: DataSources,
  split: keyof typeof SPLITS,
): boolean {
  const hasFiles = trainFile !== undefined || validationFile !== undefined;
  const file = split === 'train' ? trainFile : validationFile;
  return (hasFiles ? file : (datasetName ?? taskName)) !== undefined;
}

/** The rows of a split, from a file or from the hub. */
export function readSplit(sources: DataSources, split: keyof typeof SPLITS): Promise<Table> {
  const { datasetName, datasetConfigName, taskName } = sources;
  if (!hasSplit(sources, split)) {
    throw new InputError(`There is no ${split} data. Pass --${split}_file, --dataset_name or --task_name.`);
  }
  const file = split === 'train' ? sources.trainFile : sources.validationFile;
  if (file !== undefined) return readTable(file);
  if (datasetName !== undefined) {
    return readHubTable(
      datasetName === 'glue' ? 'nyu-mll/glue' : datasetName,
      datasetConfigName ?? (datasetName === 'glue' ? taskName : undefined),
      SPLITS[split],
    );
  }
  const task = taskName?.toLowerCase().replace('-', '') ?? '';
  if (!GLUE_TASKS.includes(task)) {
    throw new InputError(`GLUE has no task '${taskName}'.${suggest(task, GLUE_TASKS)}`);
  }
  return readHubTable('nyu-mll/glue', task, SPLITS[split]);
}

/** Features, with the tokenizer that made them. */
export interface Tokenized {
  features: Feature[];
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
      const rows = indices.map(
        (index) =>
          problem.augment?.(features[index], tokenizer, deriveSeed(training ? seed : 0, index)) ??
          features[index],
      );
      return {
        inputs: tokenizer.pad(rows.map(({ tokens }) => tokens)),
        labels: problem.labelsOf(rows),
        teacherInputs: teacher?.tokenizer.pad(indices.map((index) => teacher.features[index].tokens)),
      };
    },
  };
}
