// Reads a text model's examples from a file, or from a folder in BEIR's layout.
import { createHash } from 'node:crypto';
import { InputError, listSome } from '../common/errors.js';
import { getOrAdd, uniqueBy } from '../common/objects.js';
import { plainKey } from '../data/split.js';
import { counted } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { ReadOptions } from '../data/tables/reading.js';
import type { Table } from '../data/tables/table.js';
import { type Example, textOf } from '../evaluation/grader.js';
import type { Config } from '../runtime/format/config.js';
import type { TextTask } from '../runtime/tasks/registry.js';
import type { TextTokenizer } from '../runtime/tokenizer/token.js';
import { TASKS } from '../tasks/registry.js';
import { isBeirFolder, readBeir } from '../tasks/search/beir.js';
import { readSearchData } from '../tasks/search/search-data.js';
import {
  type ExampleSet,
  INDEX_COLUMN,
  type Reading,
  type Task,
  type TaskEvaluation,
  type Use,
} from '../tasks/task.js';

/** More would not be used in any likely time. */
const MOST_ROWS = 100_000;

/** What reading needs to know of a model. */
export interface TextModelFacts {
  task: TextTask;
  config: Config;
  tokenizer: TextTokenizer;
  maxTokens: number;
}

/** How a file is read. */
export type TextDataOptions = ReadOptions & Reading['options'];

/** For fingerprints and orders, not for secrets. */
export const digestOf = (text: string): string => createHash('md5').update(text).digest('hex');

/** Texts that differ only in case and spaces are one text. */
export const keyOf = (input: unknown): string => plainKey(textOf(input));

/** Each example once, in an order that has nothing to do with the file's. */
export function shuffled(examples: Example[], seed: number): Example[] {
  const keyed = examples.map((example) => ({ example, key: digestOf(`${seed} ${keyOf(example.inputs)}`) }));
  return uniqueBy(keyed, ({ key }) => key)
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .map(({ example }) => example);
}

/** The same, as if the data had no labels. */
export function withoutLabels(set: ExampleSet): ExampleSet {
  return { ...set, labelColumn: undefined, examples: set.examples.map(({ inputs }) => ({ inputs })) };
}

/** The note for a column that was wrongly taken for labels. */
export const notLabels = (source: string, { labelColumn }: ExampleSet): string =>
  `${source}: the numbers in '${labelColumn}' do not go with the model's answers, so they are not taken for labels. If they are labels, pass --label-column-name`;

/** For people. */
export function describeColumns({ inputColumns, labelColumn, corpus }: ExampleSet): string {
  const kind = corpus ? 'judgements' : 'labels';
  const labels = labelColumn === undefined ? `no ${kind}` : `${kind} in '${labelColumn}'`;
  return `text in '${inputColumns.join("' and '")}', ${labels}`;
}

/** Reads files for one model, and gathers what their user should know. */
export class ExampleReader {
  readonly notes: string[] = [];
  private readonly task: Task;
  private readonly tables = new Map<string, Promise<Table>>();

  constructor(
    private readonly model: TextModelFacts,
    private readonly options: TextDataOptions,
  ) {
    this.task = TASKS[model.task];
  }

  private tableOf(source: string): Promise<Table> {
    return getOrAdd(this.tables, source, async () => (await openTable(source, this.options)).head(MOST_ROWS));
  }

  /** The use that is stated, or else the one that the data looks made for. Most tasks have none. */
  async useFor(source: string, stated: Use | undefined): Promise<Use | undefined> {
    if (this.task.useFor) {
      return (
        stated ??
        (isBeirFolder(source) ? 'search' : this.task.useFor(await this.tableOf(source), this.options))
      );
    }
    if (stated === undefined) return undefined;
    throw new InputError(
      `--use is for embedders and rerankers, but this model does ${this.model.task}. Leave it out.`,
    );
  }

  private async readTable(
    source: string,
    evaluation: TaskEvaluation,
    wantsLabels: boolean,
  ): Promise<ExampleSet> {
    const table = await this.tableOf(source);
    const set = await evaluation.read({
      ...this.model,
      task: this.task,
      table,
      options: this.options,
      wantsLabels,
    });
    const unused = table.columns.filter(
      (name) => !set.inputColumns.includes(name) && !INDEX_COLUMN.test(name),
    );
    const remarks = [...table.findings.describe(), ...(set.remarks ?? [])];
    if (wantsLabels && set.labelColumn === undefined && !set.corpus && unused.length > 0) {
      remarks.push(`no labels were found. If they are in '${listSome(unused, 4)}', pass --label-column-name`);
    }
    if (Math.max(set.examples.length, set.corpus?.length ?? 0) > 0.9 * MOST_ROWS) {
      remarks.push(`no more than its first ${counted(MOST_ROWS, 'row')} are used`);
    }
    return { ...set, remarks };
  }

  async read(source: string, evaluation: TaskEvaluation, wantsLabels: boolean): Promise<ExampleSet> {
    if (isBeirFolder(source) && evaluation.read !== readSearchData) {
      throw new InputError(
        `${source} holds data for search, which is for an embedder or a reranker with --use search. Name a file of texts.`,
      );
    }
    const set = isBeirFolder(source)
      ? await readBeir(source, this.options)
      : await this.readTable(source, evaluation, wantsLabels);
    this.notes.push(...(set.remarks ?? []).map((remark) => `${source}: ${remark}`));
    return set;
  }
}
