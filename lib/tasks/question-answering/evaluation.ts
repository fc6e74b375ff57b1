import { textIn } from '../../data/tables/table.js';
import { meanOf } from '../../evaluation/estimate.js';
import type { Answers, GraderOf } from '../../evaluation/grader.js';
import { changedAnswers } from '../../evaluation/graders.js';
import { squadScores } from '../../evaluation/metrics.js';
import type { Question } from '../../runtime/tasks/question-answering.js';
import { classLoss } from '../distillation.js';
import { rowsIn } from '../examples.js';
import type { TaskEvaluation } from '../task.js';
import { answersOf } from './training.js';

/** Labels are the answers that count as right. */
const gradeAnswers: GraderOf<{ answer: string }, string[]> = (examples, original) => {
  const textsIn = (answers: Answers<{ answer: string }>): string[] => answers.map(([{ answer }]) => answer);
  const before = textsIn(original);
  const expected = examples.map(({ label }) => label?.join(', '));
  return {
    count: examples.length,
    sources: examples.map(({ inputs }) => [(inputs[0] as Question).context]),
    scorerOf: (answers) =>
      meanOf(
        textsIn(answers).map((text, at) => squadScores([text], [examples[at].label ?? [before[at]]]).f1),
      ),
    changesIn: (answers) => changedAnswers(examples, before, textsIn(answers), expected),
  };
};

/** By SQuAD's F1. */
export const ANSWER_EVALUATION: TaskEvaluation = {
  async read({ task, table, options, wantsLabels }) {
    const inputColumns = task.inputColumns(table, options);
    const named = options.labelColumnName && table.column([options.labelColumnName], '--label-column-name');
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
  distillationLoss: classLoss,
};
