// How each text task's examples are read from a table, and how they are scored.
import { softTargetLoss } from '../algorithms/distillation/loss.js';
import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import type { Row } from '../data/tables/reading.js';
import { isBlank, type Table, textIn } from '../data/tables/table.js';
import type { Tokenizer } from '../data/tokenizer.js';
import { labelKey, labelsOf } from '../nn/class-names.js';
import type { Config } from '../nn/heritage.js';
import { unitLength } from '../tasks/feature-extraction.js';
import { pairColumnsOf, scoreIn } from '../tasks/pair-columns.js';
import { answersOf } from '../tasks/question-answering.js';
import { TASKS, type TextTask } from '../tasks/registry.js';
import { IGNORED_LABEL, INDEX_COLUMN, type Task, type TaskOptions } from '../tasks/task.js';
import { TAG_COLUMNS } from '../tasks/token-classification.js';
import type { Tensor } from '../tensor/tensor.js';
import { usableRows } from '../training/text-data.js';
import { quickUniform, relativeError } from './estimate.js';
import {
  type Example,
  gradeAnswers,
  gradeClasses,
  gradeEntities,
  gradeLabelSets,
  gradeRanking,
  type GraderOf,
  gradeScores,
  gradeVectors,
} from './text-graders.js';

/** Softer probabilities say more of what the teacher knows. */
export const TEMPERATURE = 2;
/** Of a plain text, these first words stand in for a query. */
const QUERY_WORDS = 6;
/** A few labels may be missing or misspelt. Those are then reported. */
const MOSTLY = 0.7;
/** Of a text's words, in a variant. Without more, it would be harder than real texts are. */
const DROPPED_SHARE = 0.15;

/** Words with their spaces; or characters, for scripts that have no spaces. */
const piecesOf = (text: string): string[] => text.split(/\s/.test(text.trim()) ? /(?<=\s)/ : /(?:)/u);

/** What reading a table needs to know. */
export interface Reading {
  table: Table;
  options: Pick<TaskOptions, 'inputColumnNames' | 'textColumnName' | 'labelColumnName'>;
  config: Config;
  tokenizer: Tokenizer;
  maxTokens: number;
  /** Training needs no labels, so faults in them do not matter there. */
  wantsLabels: boolean;
}

/** A table's examples. */
export interface ExampleSet {
  examples: Example[];
  inputColumns: string[];
  labelColumn?: string;
  remarks?: string[];
}

/** A text task, for compression. */
export interface Discipline {
  read(reading: Reading): Promise<ExampleSet>;
  /** Adds to examples without labels what makes them worth scoring. */
  widen?(examples: Example[]): Example[];
  /** Gives each example that chooses so many variants, where its grader can steady its estimate with them. */
  withVariants?(examples: Example[], count: number): Example[];
  grade: GraderOf;
  /** What its metric is called, with labels and without. */
  metrics: [labelled: string, unlabelled: string];
  loss(student: Tensor[], teacher: Tensor[]): Tensor;
}

async function rowsIn(table: Table, columns: string[]): Promise<Row[]> {
  const rows: Row[] = [];
  await table.forEach((row) => {
    if (columns.every((column) => isBlank(row, column))) table.findings.leaveOut(row, 'the text is missing');
    else rows.push(row);
  });
  return rows;
}

async function unlabelled(task: Task, { table, options }: Reading): Promise<ExampleSet> {
  const inputColumns = task.inputColumns(table, options);
  const rows = await rowsIn(table, inputColumns);
  return { inputColumns, examples: rows.map((row) => ({ inputs: [task.inputInRow(row, inputColumns)] })) };
}

/** For the tasks whose labels are the model's classes, however the data spells them. */
async function withClasses(
  task: Task,
  reading: Reading,
  labelColumn: string | undefined,
): Promise<ExampleSet> {
  const { table, config, tokenizer, maxTokens } = reading;
  if (labelColumn === undefined) return unlabelled(task, reading);
  const options: TaskOptions = {
    ...reading.options,
    ...{ labelColumnName: labelColumn, maxSeqLength: maxTokens, docStride: 0, mlmProbability: 0 },
    ...{
      modelLabels: labelsOf(config),
      modelProblemType: config.problem_type,
      trains: false,
      resumes: false,
    },
  };
  const problem = await task.define(
    table,
    reading.wantsLabels ? options : { ...options, modelLabels: undefined, trains: true },
  );
  const inputColumns = problem.inputColumns(table);
  if (!reading.wantsLabels) {
    return unlabelled(task, { ...reading, options: { inputColumnNames: inputColumns } });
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

/** By the flag or the usual names; or else a column that mostly holds the model's classes. */
function classColumn({ table, options, config }: Reading): string | undefined {
  if (options.labelColumnName) return table.column([options.labelColumnName], '--label_column_name');
  const cellsOf = (column: string): string[] => table.sample.map((row) => String(row.values[column]));
  const classes = new Set(labelsOf(config).map(labelKey));
  const isClass = (cell: string): boolean =>
    classes.has(labelKey(cell)) || (/^\d+$/.test(cell) && Number(cell) < classes.size);
  const holdsClasses = (column: string): boolean =>
    cellsOf(column).filter(isClass).length >= MOSTLY * table.sample.length;
  const others = table.columns.length > 1 ? table.columns.filter((column) => !INDEX_COLUMN.test(column)) : [];
  return table.find('label', 'labels') ?? others.findLast(holdsClasses);
}

const classLoss = (student: Tensor[], teacher: Tensor[]): Tensor =>
  student
    .map((logits, at) => softTargetLoss(logits.to('float32'), teacher[at].to('float32'), TEMPERATURE))
    .reduce((a, b) => a.add(b));
const scoreLoss = ([student]: Tensor[], [teacher]: Tensor[]): Tensor => relativeError(student, teacher);

/** The same texts less a few words. With few examples, one changed answer would otherwise decide a candidate's fate. */
function withVariants(examples: Example[], count: number): Example[] {
  const uniform = quickUniform(examples.length);
  return examples.map(({ inputs, label }) => {
    const [own] = inputs as { text: string }[];
    const variants = range(count).map(() => ({
      ...own,
      text:
        piecesOf(own.text)
          .filter(() => uniform() > DROPPED_SHARE)
          .join('') || own.text,
    }));
    return { inputs: [own, ...variants], label };
  });
}

function classification(config: Config): Discipline {
  const read = (reading: Reading): Promise<ExampleSet> =>
    withClasses(TASKS['text-classification'], reading, classColumn(reading));
  if (labelsOf(config).length === 1) {
    return { read, grade: gradeScores, metrics: ['Spearman', 'Spearman with the original'], loss: scoreLoss };
  }
  if (config.problem_type === 'multi_label_classification') {
    return { read, grade: gradeLabelSets, metrics: ['F1', "F1 on the original's labels"], loss: scoreLoss };
  }
  return {
    read,
    withVariants,
    grade: gradeClasses,
    metrics: ['accuracy', 'agreement with the original'],
    loss: classLoss,
  };
}

const TAGGING: Discipline = {
  async read(reading) {
    const { table, options, config } = reading;
    const column = options.labelColumnName ?? table.find(...TAG_COLUMNS);
    const set = await withClasses(
      TASKS['token-classification'],
      reading,
      reading.wantsLabels ? column : undefined,
    );
    if (set.labelColumn === undefined) return set;
    const names = labelsOf(config);
    const examples = set.examples.map(({ inputs: [input], label }) => ({
      inputs: [typeof input === 'string' ? { tokens: input.split(/\s+/).filter(Boolean) } : input],
      label: (label as number[]).filter((index) => index !== IGNORED_LABEL).map((index) => names[index]),
    }));
    return { ...set, examples };
  },
  grade: gradeEntities,
  metrics: ['F1', "F1 on the original's entities"],
  loss: classLoss,
};

const QUESTIONS: Discipline = {
  async read({ table, options, wantsLabels }) {
    const task: Task = TASKS['question-answering'];
    const inputColumns = task.inputColumns(table, options);
    const named = options.labelColumnName && table.column([options.labelColumnName], '--label_column_name');
    const labelColumn = wantsLabels ? (named ?? table.find('answers')) : undefined;
    const examples = (await rowsIn(table, inputColumns.slice(1))).map((row) => ({
      inputs: [task.inputInRow(row, inputColumns)],
      label:
        labelColumn && answersOf(row, labelColumn, textIn(row, inputColumns[1])).map(({ answer }) => answer),
    }));
    return { examples, inputColumns, labelColumn };
  },
  grade: gradeAnswers,
  metrics: ['F1', "F1 on the original's answers"],
  loss: classLoss,
};

/** Each row's texts, and its score if the table has them. */
async function readPairs({ table, options, wantsLabels }: Reading): Promise<ExampleSet> {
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

/** From a third of a text's words to nearly all, in their order. */
function partOf(text: string, uniform: () => number): string {
  const pieces = piecesOf(text);
  const length = Math.max(1, Math.floor((pieces.length * (1 + 2 * uniform())) / 3));
  const start = Math.floor(uniform() * (pieces.length - length + 1));
  return pieces.slice(start, start + length).join('');
}

const EMBEDDING: Discipline = {
  read: readPairs,
  widen(examples) {
    const uniform = quickUniform(examples.length);
    return examples.map(({ inputs }) => ({
      inputs: (inputs as string[]).flatMap((text) => [text, partOf(text, uniform)]),
    }));
  },
  grade: gradeVectors,
  metrics: ['Spearman', "Spearman with the original's similarities"],
  // Half of the squared distance is 1 less the cosine. Lengths count too, where the model does not fix them.
  loss([student], [teacher]) {
    const [own, wanted] = [student, teacher].map((vectors) => vectors.to('float32'));
    return unitLength(own).sub(unitLength(wanted)).square().sum(1).mean().add(relativeError(own, wanted));
  },
};

const RANKING: Discipline = {
  async read(reading) {
    const set = await readPairs(reading);
    const examples = set.examples.map(({ inputs, label }) => {
      const texts = inputs as string[];
      const [query, ...documents] =
        texts.length > 1 ? texts : [texts[0].split(/\s+/, QUERY_WORDS).join(' '), texts[0]];
      return { inputs: [{ query, documents }], label };
    });
    return { ...set, examples };
  },
  // Pairs that belong together would all score high, so each query gets another's document too.
  widen: (examples) =>
    examples.map(({ inputs }, at) => {
      const [own, other] = [inputs, present(examples.at(at - 1)).inputs].map(
        ([input]) => input as { query: string; documents: string[] },
      );
      return { inputs: [{ query: own.query, documents: [...own.documents, other.documents[0]] }] };
    }),
  grade: gradeRanking,
  metrics: ['Spearman', "Spearman with the original's scores"],
  loss: scoreLoss,
};

/** Refuses a task that has no metric to keep. */
export function disciplineOf(task: TextTask, config: Config): Discipline {
  const disciplines: Partial<Record<TextTask, Discipline>> = {
    'text-classification': classification(config),
    'token-classification': TAGGING,
    'question-answering': QUESTIONS,
    'feature-extraction': EMBEDDING,
    'text-ranking': RANKING,
  };
  const found = disciplines[task];
  if (found) return found;
  throw new InputError(
    `The model's head is for ${task}, which compress cannot judge. Fine-tune it for your task first; or, for embeddings, pass --task feature-extraction.`,
  );
}
