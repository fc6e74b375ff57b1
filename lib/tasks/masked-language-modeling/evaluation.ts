// Judges a model by one masked word of each text.
import { InputError } from '../../common/errors.js';
import { quickUniform } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { textIn } from '../../data/tables/table.js';
import { meanOf } from '../../evaluation/estimate.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { changedAnswers } from '../../evaluation/graders.js';
import type { FilledMask } from '../../runtime/tasks/masked-language-modeling.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import { classLoss } from '../distillation.js';
import { rowsIn } from '../examples.js';
import type { ExampleSet, Reading, TaskEvaluation } from '../task.js';

const isWhole = (text: string, { start, end }: Token): boolean =>
  /^\p{L}+$/u.test(text.slice(start, end)) && !/\p{L}/u.test(text.charAt(start - 1) + text.charAt(end));

/** Of each text, a word that is one token is masked, and becomes the label. */
async function read({ task, table, options, tokenizer, maxTokens }: Reading): Promise<ExampleSet> {
  if (tokenizer.maskId === undefined) throw new InputError('The tokenizer has no [MASK] or <mask> token.');
  const mask = present(tokenizer.idToToken(tokenizer.maskId));
  const inputColumns = task.inputColumns(table, options);
  const uniform = quickUniform(maxTokens);
  const examples: Example<string>[] = [];
  for (const row of await rowsIn(table, inputColumns)) {
    const text = textIn(row, inputColumns[0]).replaceAll(mask, '');
    const tokens = await tokenizer.encode(text, { maxLength: maxTokens });
    const words = tokens.filter((token) => token.sequence === 0 && isWhole(text, token));
    const word = words.at(Math.floor(uniform() * words.length));
    if (!word) {
      table.findings.leaveOut(row, 'no word of it is one token');
      continue;
    }
    const { start, end } = word;
    examples.push({ inputs: [text.slice(0, start) + mask + text.slice(end)], label: text.slice(start, end) });
  }
  return { examples, inputColumns, labelColumn: inputColumns[0] };
}

const grade: GraderOf<FilledMask, string> = (examples, original) => {
  const wordsIn = (answers: Answers<FilledMask>): string[] => answers.map(([{ masks }]) => masks[0][0].token);
  const labels = examples.map(({ label }) => present(label));
  return {
    count: examples.length,
    scorerOf: (answers) =>
      meanOf(wordsIn(answers).map((word, at) => Number(word.toLowerCase() === labels[at].toLowerCase()))),
    changesIn: (answers) => changedAnswers(examples, wordsIn(original), wordsIn(answers), labels),
  };
};

/** By the share of masked words that it restores, in any case. */
export const MASK_EVALUATION: TaskEvaluation = {
  read,
  grade,
  metrics: ['accuracy on masked words', 'accuracy on masked words'],
  distillationLoss: classLoss,
};
