// Chooses a text run's rows, encodes them, and says what it understood.
import { InputError } from '../common/errors.js';
import { present, toList } from '../common/objects.js';
import { describeSplit, type SplitPlan } from '../data/split.js';
import { counted, describeClasses, tellSummary } from '../data/summary.js';
import type { Table } from '../data/tables/table.js';
import type { Tokenizer } from '../data/tokenizer.js';
import { usableRows } from '../tasks/examples.js';
import type { Encoded, Problem } from '../tasks/task.js';
import { splitRows, type Tokenized } from './text-data.js';

/** A table's rows, encoded. */
export interface Examples extends Encoded, Tokenized {
  table: Table;
}

/** Which rows a run takes. */
export interface RowChoice {
  train?: Table;
  validation?: Table;
  /** Set if validation rows are to come from the training data. */
  split?: SplitPlan;
  maxTrainSamples?: number;
  maxEvalSamples?: number;
  /** For a run that began with release 0.1.0, which took such rows. */
  keepsEmptyTexts: boolean;
}

async function encode(
  problem: Problem,
  table: Table,
  tokenizer: Tokenizer,
  isScored: boolean,
): Promise<Examples> {
  const encoded = await problem.encode(table, tokenizer, isScored);
  if (encoded.features.length > 0) return { ...encoded, table, tokenizer };
  throw new InputError(
    `${table.source} has no rows that can be used: ${table.findings.describe().join('; ')}.`,
  );
}

function notesOn(tables: (Table | undefined)[]): string[] {
  const notes = tables.flatMap(
    (table) => table?.findings.describe().map((finding) => `${table.source}: ${finding}`) ?? [],
  );
  return [...new Set(notes)];
}

function tellExamples(
  { columns, classes }: Problem,
  { split }: RowChoice,
  train?: Examples,
  validation?: Examples,
): void {
  const describe = (examples: Examples, origin: string = `of ${examples.table.source}`): string =>
    `${counted(examples.features.rowCount, 'row')} ${origin}`;
  const noValidation = split && 'none: there are too few rows to hold any out';
  tellSummary(
    {
      columns,
      training: train && describe(train),
      validation: validation
        ? describe(validation, split && describeSplit(split, classes !== undefined))
        : noValidation,
      classes: classes && describeClasses(classes.names, present((train ?? validation)?.classCounts)),
    },
    [
      ...(classes?.remarks ?? []),
      ...toList(validation?.caveat ?? []),
      ...notesOn([train?.table, validation?.table]),
    ],
  );
}

/** Reads and encodes the rows, and prints what they are. */
export async function loadExamples(
  problem: Problem,
  tokenizer: Tokenizer,
  choice: RowChoice,
): Promise<{ train?: Examples; validation?: Examples }> {
  const { split, maxTrainSamples, maxEvalSamples } = choice;
  const usable = (table: Table | undefined): Table | undefined => table && usableRows(table, problem, choice);
  const given = { train: usable(choice.train), validation: usable(choice.validation) };
  const tables = split && given.train ? await splitRows(given.train, problem, split, maxTrainSamples) : given;
  const train = tables.train && (await encode(problem, tables.train.head(maxTrainSamples), tokenizer, false));
  const validation =
    tables.validation && (await encode(problem, tables.validation.head(maxEvalSamples), tokenizer, true));
  tellExamples(problem, choice, train, validation);
  return { train, validation };
}
