// A text model with its files of examples, as a workload.
import { createHash } from 'node:crypto';
import { InputError, listSome } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { present, uniqueBy } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import { openTable } from '../../data/tables/read-table.js';
import { Tokenizer } from '../../data/tokenizer.js';
import { type Answers, type Example, textOf } from '../../evaluation/grader.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { provenanceOf } from '../../nn/provenance.js';
import { numberIn } from '../../runtime/format/config.js';
import { runnerOf } from '../../runtime/runner.js';
import type { TextTask } from '../../runtime/tasks/registry.js';
import type { Runner } from '../../runtime/tasks/task.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import { TASKS } from '../../tasks/registry.js';
import { type ExampleSet, INDEX_COLUMN, type Task, type TaskEvaluation } from '../../tasks/task.js';
import type { Settings } from '../options.js';
import type { Served } from '../served.js';
import { evaluationSize, multipliedWeights, variantCount } from './set-sizes.js';
import { type Sequence, sequenceOf, TextBatches } from './text-batches.js';
import type { EvaluationSet, Workload } from './workload.js';

/** More would not be used in any likely time. */
const MOST_ROWS = 100_000;
const MOST_TRAINING_TOKENS = 4_000_000;
const PROFILED_TOKENS = 512;
const INPUTS_AT_ONCE = 256;

const digestOf = (text: string): string => createHash('md5').update(text).digest('hex');
/** Texts that differ only in case and spaces are one text. */
const keyOf = (input: unknown): string => textOf(input).toLowerCase().replace(/\s+/g, ' ').trim();

/** Each example once, in an order that has nothing to do with the file's. */
function shuffled(examples: Example[], seed: number): Example[] {
  const keyed = examples.map((example) => ({ example, key: digestOf(`${seed} ${keyOf(example.inputs)}`) }));
  return uniqueBy(keyed, ({ key }) => key)
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .map(({ example }) => example);
}

/** A model's task and tokenizer, and what follows from them. */
class TextTools {
  readonly tokenizer: Tokenizer;
  readonly evaluation: TaskEvaluation;
  readonly notes: string[] = [];
  private readonly task: Task;
  private readonly maxTokens: number;

  constructor(
    private readonly model: TextModel,
    private readonly taskName: TextTask,
    private readonly settings: Settings,
  ) {
    this.task = TASKS[taskName];
    if (!this.task.evaluationOf) {
      throw new InputError(
        `The model's head is for ${taskName}, which compress cannot judge. Fine-tune it for your task first; or, for embeddings, pass --task feature-extraction.`,
      );
    }
    this.evaluation = this.task.evaluationOf(model.config);
    this.tokenizer = Tokenizer.fromProvenance(
      provenanceOf(model),
      typeof settings.model === 'string' ? settings.model : 'the model',
    );
    this.maxTokens = present(abilitiesOf(model).maxTokens);
  }

  async read(source: unknown, wantsLabels: boolean): Promise<ExampleSet> {
    if (typeof source !== 'string') {
      throw new InputError(
        'A text model is compressed on a file of texts, and not on a Dataset. Pass its path.',
      );
    }
    const { settings, tokenizer, maxTokens } = this;
    const whole = await openTable(source, settings);
    const table = whole.head(MOST_ROWS);
    const set = await this.evaluation.read({
      task: this.task,
      table,
      options: settings,
      config: this.model.config,
      tokenizer,
      maxTokens,
      wantsLabels,
    });
    const unused = table.columns.filter(
      (name) => !set.inputColumns.includes(name) && !INDEX_COLUMN.test(name),
    );
    if (wantsLabels && set.labelColumn === undefined && unused.length > 0) {
      this.notes.push(
        `${source}: no labels were found. If they are in '${listSome(unused, 4)}', pass --label-column-name`,
      );
    }
    if (set.examples.length > 0.9 * MOST_ROWS) {
      this.notes.push(`${source}: no more than its first ${counted(MOST_ROWS, 'row')} are used`);
    }
    this.notes.push(
      ...[...table.findings.describe(), ...(set.remarks ?? [])].map((finding) => `${source}: ${finding}`),
    );
    return set;
  }

  /** The sequences that the task would hand the model for these inputs, until there are enough tokens. */
  async sequencesOf<Kept>(
    inputs: unknown[],
    mostTokens: number,
    keep: (tokens: Token[]) => Kept,
  ): Promise<Kept[]> {
    const { config, labels } = this.model;
    const kept: Kept[] = [];
    let count = 0;
    const blank = new Float32Array(Math.max(2, labels.length));
    const recorder: Runner = {
      config,
      tokenizer: this.tokenizer,
      maxTokens: this.maxTokens,
      maxLength: numberIn(config, 'max_seq_length') ?? this.maxTokens,
      logits(sequences, answer) {
        for (const tokens of sequences) {
          if (count < mostTokens) kept.push(keep(tokens));
          count += tokens.length;
        }
        return Promise.resolve(
          sequences.map((tokens, index) =>
            answer(
              tokens.map(() => blank),
              index,
            ),
          ),
        );
      },
    };
    for (let start = 0; start < inputs.length && count < mostTokens; start += INPUTS_AT_ONCE) {
      await this.task.predict(recorder, inputs.slice(start, start + INPUTS_AT_ONCE));
    }
    return kept;
  }

  setOf(examples: Example[]): EvaluationSet<Answers> {
    const predict = (served: Served, inputs: unknown[]): Promise<unknown[]> =>
      this.task.predict(
        runnerOf(
          present(served.executor),
          { task: this.taskName, isTaskNamed: true },
          this.model.config,
          this.tokenizer,
        ),
        inputs,
      );
    return {
      length: examples.length,
      answerCount: sum(examples.map(({ inputs }) => inputs.length)),
      async answerAll(served) {
        const answers = (
          await predict(
            served,
            examples.flatMap(({ inputs }) => inputs),
          )
        ).reverse();
        return examples.map(({ inputs }) => inputs.map(() => answers.pop()));
      },
      answerOne: (served, index) => predict(served, examples[index].inputs.slice(0, 1)),
      graderOf: (original) =>
        this.evaluation.grade(examples as Example<never>[], original as Answers<never>, this.model.config),
    };
  }
}

function describeColumns({ inputColumns, labelColumn }: ExampleSet): string {
  const labels = labelColumn === undefined ? 'no labels' : `labels in '${labelColumn}'`;
  return `text in '${inputColumns.join("' and '")}', ${labels}`;
}

/** Reads the data, and holds two evaluation sets out. No text of theirs is trained on, wherever else it stands. */
export async function textWorkload(model: TextModel, task: TextTask, settings: Settings): Promise<Workload> {
  if (settings.metric) {
    throw new InputError(`A text model is judged by its task's own metric, so leave 'metric' out.`);
  }
  const tools = new TextTools(model, task, settings);
  const { evaluation, tokenizer, notes } = tools;
  const { data, validationData, seed } = settings;
  const isHeldOut = validationData === undefined;
  const dataSet = await tools.read(data, isHeldOut);
  const judgingSet = isHeldOut ? dataSet : await tools.read(validationData, true);
  const hasLabels = judgingSet.labelColumn !== undefined;

  const pool = shuffled(judgingSet.examples, seed);
  const firstInputs = pool.slice(0, 64).flatMap(({ inputs }) => inputs);
  const lengths = await tools.sequencesOf(firstInputs, Infinity, ({ length }) => length);
  const work = (multipliedWeights(model) * sum(lengths)) / Math.min(64, pool.length);
  const source = (validationData ?? data) as string;
  const size = evaluationSize(source, pool.length, isHeldOut, settings.seconds, work);
  if (!isHeldOut && pool.length > 2 * size + 1) {
    notes.push(`${source}: ${counted(2 * size, 'row')} of it are used, drawn at random`);
  }
  const heldOut = new Set(pool.slice(0, 2 * size).flatMap(({ inputs }) => inputs.map(keyOf)));
  const training = shuffled(dataSet.examples, seed)
    .map(({ inputs }) => ({ inputs: inputs.filter((input) => !heldOut.has(keyOf(input))) }))
    .filter(({ inputs }) => inputs.length > 0);
  const shared = isHeldOut
    ? 0
    : dataSet.examples.filter(({ inputs }) => inputs.every((input) => heldOut.has(keyOf(input)))).length;
  if (shared > 0) {
    notes.push(`${counted(shared, 'row')} of the data are in ${source} too, and so are not trained on`);
  }

  const widened = (examples: Example[]): Example[] =>
    examples[0]?.label === undefined ? (evaluation.widen?.(examples) ?? examples) : examples;
  const inputs = uniqueBy(
    widened(training).flatMap((example) => example.inputs),
    keyOf,
  );
  const sequences: Sequence[] = await tools.sequencesOf(inputs, MOST_TRAINING_TOKENS, sequenceOf);
  if (!sequences.some(({ body }) => body.length > 0)) {
    throw new InputError(
      `${data as string} has no text to train on that is not in ${source} too. Give two different files, or only the first.`,
    );
  }
  const choosing = widened(pool.slice(0, size));
  const variants = variantCount(size, settings.seconds, work);
  const batches = new TextBatches(sequences, tokenizer, seed);
  const profiled = await tools.sequencesOf(firstInputs, PROFILED_TOKENS, (tokens) => tokens);
  return {
    model,
    task,
    hasLabels,
    isHeldOut,
    notes: [...new Set(notes)],
    metric: evaluation.metrics[hasLabels ? 0 : 1],
    columns: describeColumns(judgingSet),
    choosing: tools.setOf(evaluation.withVariants?.(choosing, variants) ?? choosing),
    final: tools.setOf(widened(pool.slice(size, 2 * size))),
    trainingExamples: training.length,
    batchesPerEpoch: batches.perEpoch,
    batchAt: (index) => batches.at(index),
    imitationLoss: (student, teacher) => evaluation.distillationLoss(student, teacher),
    sample: Object.fromEntries(
      Object.entries(tokenizer.pad(profiled.slice(0, 4))).filter(([name]) =>
        abilitiesOf(model).textInputs?.includes(name),
      ),
    ),
    timeSteps: (served) => present(served.executor).timeSteps({ sequences: profiled }),
    fingerprint: digestOf(
      JSON.stringify([
        task,
        pool.slice(0, 50),
        dataSet.examples.length,
        digestOf(dataSet.examples.map(({ inputs }) => keyOf(inputs)).join()),
      ]),
    ),
  };
}
