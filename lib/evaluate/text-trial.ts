// Text models on a file of examples.
import { InputError } from '../common/errors.js';
import { counted } from '../data/summary.js';
import type { Example } from '../evaluation/grader.js';
import type { TaskRunner } from '../runtime/runner.js';
import { sentenceSettingsIn } from '../runtime/tasks/sentence-settings.js';
import { queryEvaluation, remembering } from '../tasks/feature-extraction/query-evaluation.js';
import { embed } from '../tasks/feature-extraction/vectors.js';
import { TASKS } from '../tasks/registry.js';
import type { EvaluateSettings } from './options.js';
import { ExampleReader, notLabels, withoutLabels } from './text-examples.js';
import { areLabelsReal, TextSet } from './text-set.js';
import { atMost, checkSameClasses, type Trial } from './trial.js';

/** So many examples show whether a column of numbers holds labels. */
const PROBED = 200;
/** An estimate from passages alone gains little from more. */
const MOST_PASSAGES = 2000;

/** Reads the data as the first model's task wants it. */
export async function textTrial(
  models: TaskRunner[],
  settings: EvaluateSettings,
): Promise<Trial<TaskRunner>> {
  const { data, maxExamples } = settings;
  const [first] = models;
  const { task, config, tokenizer, maxTokens } = first;
  if (TASKS[task].head.hasLabels && task !== 'text-ranking') {
    checkSameClasses(models.map((model) => model.config));
  }
  const reader = new ExampleReader({ task, config, tokenizer, maxTokens }, settings);
  const isForQueries = models.map((model) => sentenceSettingsIn(model.config).onlyFor === 'queries');
  if (isForQueries.at(1) && settings.isPacked) {
    throw new InputError(
      'To see what --precision or --truncate-dim costs, evaluate the model that makes the index.',
    );
  }
  if (isForQueries[0]) {
    throw new InputError(
      "A model that is for queries alone searches another's index. Name that model with --against.",
    );
  }
  const use = await reader.useFor(data, settings.use ?? (isForQueries.at(1) ? 'search' : undefined));
  const searchesOtherIndex = isForQueries.at(1) === true && use === 'search';
  const evaluation = searchesOtherIndex
    ? queryEvaluation(remembering((passages) => embed(first, passages)))
    : TASKS[task].evaluationOf(config, use);
  if (searchesOtherIndex) {
    reader.notes.push("the model is for queries alone, so both search the other model's index");
  }
  const read = await reader.read(data, evaluation, true);
  if (read.examples.length === 0) {
    throw new InputError(`${data} has no rows that can be used. ${reader.notes.join('. ')}`);
  }
  const corpus = read.corpus ?? [];
  const setOf = (examples: Example[]): TextSet<TaskRunner> =>
    new TextSet(examples, {
      task,
      evaluation,
      config,
      runnerOf: (runner: TaskRunner) => runner,
      widening: { corpus, mostDocuments: corpus.length, chooses: false },
    });

  const dropsLabels =
    read.isLabelGuessed && !(await areLabelsReal(setOf(atMost(read.examples, PROBED)), first));
  const { examples, labelColumn } = dropsLabels ? withoutLabels(read) : read;
  const hasLabels = labelColumn !== undefined;
  const taken = atMost(examples, maxExamples ?? (read.corpus && !hasLabels ? MOST_PASSAGES : undefined));
  const notes = [...reader.notes];
  if (dropsLabels) notes.push(notLabels(data, read));
  if (taken.length < examples.length) {
    notes.push(`${data}: ${counted(taken.length, 'row')} of it are used, drawn at random`);
  }
  if (use === 'search' && !hasLabels) {
    notes.push('a model that was trained on these passages looks better on them than on others');
  }
  return {
    task,
    use,
    hasLabels,
    models,
    notes,
    metric: evaluation.metrics[hasLabels ? 0 : 1],
    set: setOf(taken),
  };
}
