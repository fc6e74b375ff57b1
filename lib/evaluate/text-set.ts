// Examples of text as an evaluation set.
import { sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import type { DivisibleSet } from '../evaluation/evaluation-set.js';
import { Evaluator } from '../evaluation/evaluator.js';
import { type Answers, type Example, type Grader, itemCountOf, textOf } from '../evaluation/grader.js';
import type { Config } from '../runtime/format/config.js';
import type { Question } from '../runtime/tasks/question-answering.js';
import type { TextTask } from '../runtime/tasks/registry.js';
import type { Runner } from '../runtime/tasks/task.js';
import type { RankingInput } from '../runtime/tasks/text-ranking.js';
import { TASKS } from '../tasks/registry.js';
import type { Task, TaskEvaluation, Widening } from '../tasks/task.js';

/** A stop is noticed between pieces of about this much work. */
const WORK_AT_ONCE = 12_000;
/** A text costs as much as so many characters more than it has, and no model reads beyond the most. */
const CHARACTERS = { ofAnyText: 20, most: 2000 };
const FEWEST_EXAMPLES = 8;

/** Grows as a model's time for this input does. */
export function workOf(input: unknown): number {
  const { query, documents, context } = input as Partial<RankingInput & Question>;
  if (documents) return sum(documents.map((document) => workOf(`${query} ${document}`)));
  const { length } = textOf(input);
  return CHARACTERS.ofAnyText + (context === undefined ? Math.min(length, CHARACTERS.most) : length);
}

/** Answers the inputs that an evaluation makes. */
export function predictorFor(
  task: TextTask,
  evaluation: TaskEvaluation,
): (runner: Runner, inputs: readonly unknown[]) => Promise<unknown[]> {
  const own: Task = TASKS[task];
  return (runner, inputs) => evaluation.predict?.(runner, inputs) ?? own.predict(runner, inputs);
}

/** What a set is made by. */
export interface TextSetting<Model> {
  task: TextTask;
  evaluation: TaskEvaluation;
  /** The original's. */
  config: Config;
  runnerOf: (model: Model) => Runner;
  widening: Widening;
  variants?: number;
}

/** Rows of data, with whatever their task adds to score them. */
export class TextSet<Model> implements DivisibleSet<Model, Answers> {
  readonly length: number;
  readonly work: number;
  /** How many documents its queries search, if they do. */
  readonly documents: number | undefined;
  private readonly examples: Example[];

  constructor(
    private readonly rows: Example[],
    private readonly setting: TextSetting<Model>,
  ) {
    const { evaluation, widening, variants = 0 } = setting;
    const widened = evaluation.widen?.(rows, widening) ?? rows;
    this.examples = evaluation.withVariants?.(widened, variants) ?? widened;
    this.length = itemCountOf(this.examples);
    this.documents = evaluation.searchesCorpus ? this.examples.length - this.length : undefined;
    const answered = evaluation.isIndexGiven ? this.examples.slice(0, this.length) : this.examples;
    this.work = sum(answered.flatMap(({ inputs }) => inputs.map(workOf)));
  }

  /** By example, in the order of its answers. */
  get inputs(): unknown[][] {
    return this.examples.map(({ inputs }) => inputs);
  }

  private predict(model: Model, inputs: unknown[]): Promise<unknown[]> {
    const { task, evaluation, runnerOf } = this.setting;
    return predictorFor(task, evaluation)(runnerOf(model), inputs);
  }

  async answerAll(model: Model, signal?: AbortSignal): Promise<Answers> {
    const pieces: unknown[][] = [[]];
    let work = 0;
    for (const input of this.examples.flatMap(({ inputs }) => inputs)) {
      if (work > pieces.length * WORK_AT_ONCE) pieces.push([]);
      present(pieces.at(-1)).push(input);
      work += workOf(input);
    }
    const answers: unknown[] = [];
    for (const piece of pieces) {
      signal?.throwIfAborted();
      answers.push(...(await this.predict(model, piece)));
    }
    answers.reverse();
    return this.examples.map(({ inputs }) => inputs.map(() => answers.pop()));
  }

  answerOne(model: Model, index: number): Promise<unknown> {
    return this.predict(model, this.examples[index % this.length].inputs.slice(0, 1));
  }

  /** In search, queries come alone and documents in bulk. */
  async answerMany(model: Model, most: number): Promise<number> {
    const timesDocuments = this.documents !== undefined && !this.setting.evaluation.isIndexGiven;
    const first = timesDocuments ? this.length : 0;
    const end = this.setting.evaluation.isIndexGiven ? Math.min(most, this.length) : first + most;
    const inputs = this.examples.slice(first, end).map(({ inputs: [own] }) => own);
    return (await this.predict(model, inputs)).length;
  }

  graderOf(original: Answers): Grader<Answers> {
    const { evaluation, config } = this.setting;
    return evaluation.grade(this.examples as Example<never>[], original as Answers<never>, config);
  }

  part(share: number): TextSet<Model> {
    const { widening } = this.setting;
    const fewer = (count: number): number => Math.max(FEWEST_EXAMPLES, Math.floor(share * count));
    return new TextSet(this.rows.slice(0, fewer(this.rows.length)), {
      ...this.setting,
      widening: { ...widening, mostDocuments: fewer(this.documents ?? 0) },
    });
  }
}

/** Whether a model's answers go with a column that only looks like labels. */
export async function areLabelsReal<Model>(set: TextSet<Model>, model: Model): Promise<boolean> {
  const answers = await set.answerAll(model);
  const grader = set.graderOf(answers);
  return grader.chance !== undefined && new Evaluator(grader, answers).beatsChance;
}
