// Reading an evaluation's examples from a table, as several tasks do it.
import type { Row } from '../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../data/tables/table.js';
import { labelsOf } from '../runtime/format/config.js';
import { pairColumnsOf, scoreIn } from './pair-columns.js';
import type { ExampleSet, Problem, Reading, TaskOptions } from './task.js';

/** Words with their spaces; or characters, for scripts that have no spaces. */
export const piecesOf = (text: string): string[] => text.split(/\s/.test(text.trim()) ? /(?<=\s)/ : /(?:)/u);

/** The rows that have text in any of these columns. The others are reported. */
export async function rowsIn(table: Table, columns: string[]): Promise<Row[]> {
  const rows: Row[] = [];
  await table.forEach((row) => {
    if (columns.every((column) => isBlank(row, column))) table.findings.leaveOut(row, 'the text is missing');
    else rows.push(row);
  });
  return rows;
}

async function unlabelled({ task, table, options }: Reading): Promise<ExampleSet> {
  const inputColumns = task.inputColumns(table, options);
  const rows = await rowsIn(table, inputColumns);
  return { inputColumns, examples: rows.map((row) => ({ inputs: [task.inputInRow(row, inputColumns)] })) };
}

/** For the tasks whose labels are the model's classes, however the data spells them. */
export async function withClasses(reading: Reading, labelColumn: string | undefined): Promise<ExampleSet> {
  const { task, table, config, tokenizer, maxTokens } = reading;
  if (labelColumn === undefined) return unlabelled(reading);
  const options: TaskOptions = {
    ...reading.options,
    labelColumnName: labelColumn,
    maxSeqLength: maxTokens,
    docStride: 0,
    mlmProbability: 0,
    modelLabels: labelsOf(config),
    modelProblemType: config.problem_type,
    trains: false,
    resumes: false,
    lacksLabelList: true,
  };
  const problem = await task.define(
    table,
    reading.wantsLabels ? options : { ...options, modelLabels: undefined, trains: true },
  );
  const inputColumns = problem.inputColumns(table);
  if (!reading.wantsLabels) {
    return unlabelled({ ...reading, options: { inputColumnNames: inputColumns } });
  }
  const usable = usableRows(table, problem);
  const labels = (await problem.encode(usable, tokenizer)).features.allLabels();
  const rows = await rowsIn(usable, inputColumns);
  const examples = rows.map((row, at) => ({
    inputs: [task.inputInRow(row, inputColumns)],
    label: labels[at],
  }));
  return { examples, inputColumns, labelColumn, remarks: problem.classes?.remarks };
}

/** Each row's texts, and its score if the table has them. */
export async function readPairs({ table, options, wantsLabels }: Reading): Promise<ExampleSet> {
  const { texts: inputColumns, score } = pairColumnsOf(table, options);
  const labelColumn = wantsLabels ? score : undefined;
  const examples = (await rowsIn(table, inputColumns)).flatMap((row) => {
    const inputs = inputColumns
      .filter((column) => !isBlank(row, column))
      .map((column) => textIn(row, column));
    if (labelColumn === undefined) return { inputs };
    const label = scoreIn(row, labelColumn);
    if (label !== undefined && inputs.length === 2) return { inputs, label };
    table.findings.leaveOut(row, 'a text or the score is missing');
    return [];
  });
  return { examples, inputColumns, labelColumn };
}

/** The rows that have a text and a label. The others are noted in the table's findings. */
export function usableRows(table: Table, problem: Problem, { keepsEmptyTexts = false } = {}): Table {
  const columns = problem.inputColumns(table);
  return table.where((row) => {
    const isEmpty = !keepsEmptyTexts && columns.every((column) => isBlank(row, column));
    const fault = isEmpty ? 'the text is missing' : problem.labelFault?.(table, row);
    if (fault !== undefined) table.findings.leaveOut(row, fault);
    return fault === undefined;
  });
}
