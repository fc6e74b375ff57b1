// A text model with its files of examples, as a workload.
import { wordTableOf } from '../../algorithms/quantization/dynamic.js';
import { InputError } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { present, uniqueBy } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import { Tokenizer } from '../../data/tokenizer.js';
import {
  describeColumns,
  digestOf,
  ExampleReader,
  keyOf,
  notLabels,
  shuffled,
  type TextModelFacts,
  withoutLabels,
} from '../../evaluate/text-examples.js';
import { TextSet, type TextSetting, workOf } from '../../evaluate/text-set.js';
import type { Example } from '../../evaluation/grader.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { provenanceOf } from '../../nn/provenance.js';
import { runnerOf } from '../../runtime/runner.js';
import type { TextTask } from '../../runtime/tasks/registry.js';
import { TASKS } from '../../tasks/registry.js';
import { queryEvaluation } from '../../tasks/feature-extraction/query-evaluation.js';
import type { Passage } from '../../tasks/search/made-queries.js';
import { type ExampleSet, type Use, USES } from '../../tasks/task.js';
import type { Settings } from '../options.js';
import { type Served, whileServed } from '../served.js';
import { ForeignTexts } from './foreign-texts.js';
import { OriginalIndex } from './queries-only.js';
import { checkEnough } from './set-sizes.js';
import {
  anotherJob,
  checkFits,
  type EarlierSplit,
  type Members,
  positionsIn,
  splitOfVersion1,
} from './split.js';
import { type Sequence, sequenceOf, TextBatches } from './text-batches.js';
import { sequenceRecorder } from './text-sequences.js';
import { planTextSplit, textPaceOf } from './text-split.js';
import { Words } from './words.js';
import type { Workload } from './workload.js';

const MOST_TRAINING_TOKENS = 4_000_000;
const PROFILED_TOKENS = 512;
/** Of the time, for the original's pass over the corpus that judges. */
const CORPUS_SHARE = 0.25;

const USE_WORDS: Record<Use, string> = {
  search: 'search, in which queries find passages',
  similarity: 'similarity, in which texts of one kind are compared',
};

function pathsOf({ data, validationData }: Settings): { data: string; validation: string | undefined } {
  if (typeof data !== 'string' || typeof validationData === 'object') {
    throw new InputError(
      'A text model is compressed on a file of texts, and not on a Dataset. Pass its path.',
    );
  }
  return { data, validation: validationData };
}

function factsOf(
  model: TextModel,
  task: TextTask,
  settings: Settings,
): TextModelFacts & { tokenizer: Tokenizer } {
  if (settings.metric ?? settings.metricName) {
    throw new InputError(`A text model is judged by its task's own metric, so leave 'metric' out.`);
  }
  if (task === 'masked-language-modeling') {
    throw new InputError(
      `The model's head is for ${task}, which compress cannot judge. Fine-tune it for your task first; or, for embeddings, pass --task feature-extraction.`,
    );
  }
  const name = typeof settings.model === 'string' ? settings.model : 'the model';
  const tokenizer = Tokenizer.fromProvenance(provenanceOf(model), name);
  return { task, config: model.config, tokenizer, maxTokens: present(abilitiesOf(model).maxTokens) };
}

/** A search keeps the use that it began with, and says so. */
async function chooseUse(
  reader: ExampleReader,
  source: string,
  stated: Use | undefined,
  earlier: EarlierSplit,
): Promise<Use | undefined> {
  const wanted = await reader.useFor(source, stated);
  if (wanted === undefined || earlier === undefined) return wanted;
  const begun = earlier === 'version 1' ? 'similarity' : earlier.use;
  if (begun === wanted) return wanted;
  const problem = `this search began by judging ${begun}, so it cannot judge ${wanted}. For that, start anew with --overwrite-output-dir`;
  if (stated) throw new InputError(`In the output folder, ${problem}.`);
  reader.notes.push(problem);
  return begun;
}

function examplesOf(pool: Example[], { counted, extra }: Members): Example[] {
  return [...counted.map((at) => pool[at]), ...extra.map((at) => ({ ...pool[at], isExtra: true }))];
}

/** The data's examples and corpus, less every text that the evaluation sets have. */
function trainingPartOf(
  { examples, corpus = [] }: ExampleSet,
  heldOut: Example[],
  seed: number,
): { examples: Example[]; corpus: string[] } {
  const keysOfInput = (input: unknown): string[] => [
    keyOf(input),
    keyOf((input as Partial<Passage>).document ?? input),
  ];
  const keys = new Set(heldOut.flatMap(({ inputs }) => inputs.flatMap(keysOfInput)));
  return {
    examples: shuffled(examples, seed)
      .map(({ inputs, label }) => ({ inputs: inputs.filter((input) => !keys.has(keyOf(input))), label }))
      .filter(({ inputs }) => inputs.length > 0),
    // Blanked and not removed, since judgements go by position.
    corpus: corpus.map((document) => (keys.has(keyOf(document)) ? '' : document)),
  };
}

/** Reads the data, and holds two evaluation sets out. No text of theirs is trained on, wherever else it stands. */
export async function textWorkload(
  model: TextModel,
  task: TextTask,
  settings: Settings,
  earlier: EarlierSplit,
): Promise<Workload> {
  const { seed, seconds } = settings;
  const facts = factsOf(model, task, settings);
  const { config, tokenizer } = facts;
  const { data, validation } = pathsOf(settings);
  const isHeldOut = validation === undefined;
  const source = validation ?? data;
  const reader = new ExampleReader(facts, settings);
  const statedUse = settings.only ? 'search' : settings.use;
  const use = await chooseUse(reader, source, statedUse, earlier);
  const usual = TASKS[task].evaluationOf(config, use);
  const evaluation = settings.only ? queryEvaluation((passages) => index.vectorsOf(passages)) : usual;
  const dataSet = await reader.read(data, evaluation, isHeldOut);
  const read = isHeldOut ? dataSet : await reader.read(validation, evaluation, true);
  const all = shuffled(read.examples, seed);
  checkEnough(source, all.length);

  const corpus = read.corpus ?? [];
  const setting: TextSetting<Served> = {
    task,
    evaluation,
    config,
    runnerOf: ({ model: own, executor, runner }) =>
      runner ??
      runnerOf(present(executor), { task, isTaskNamed: true }, (own as TextModel).config, tokenizer),
    widening: { corpus, mostDocuments: 0, chooses: false },
  };
  const record = sequenceRecorder(facts, evaluation);
  const lessonsFrom = (examples: Example[], documents: readonly string[]): unknown[] =>
    evaluation.lessonsFrom?.(examples, documents) ?? examples.flatMap(({ inputs }) => inputs);
  const firstLessons = lessonsFrom(
    all.slice(0, 64).map(({ inputs }) => ({ inputs })),
    corpus.slice(0, 64),
  );
  const profiled = await record(firstLessons.slice(0, 64), PROFILED_TOKENS, (tokens) => tokens);
  const sample = Object.fromEntries(
    Object.entries(tokenizer.pad(profiled.slice(0, 4))).filter(([name]) =>
      abilitiesOf(model).textInputs?.includes(name),
    ),
  );

  const usualSetting = { ...setting, evaluation: usual };
  const index = new OriginalIndex(model, sample, usualSetting);
  const { split, pace } = await whileServed(model, sample, true, async (original) => {
    const pool = { examples: all, set: read, isHeldOut, setting: usualSetting };
    const measured = await textPaceOf(pool, original);
    const known = earlier === 'version 1' ? splitOfVersion1(all.length, isHeldOut) : earlier;
    const planned = known ?? (await planTextSplit(pool, original, seconds / measured.rowSeconds));
    return { split: { ...planned, use }, pace: measured.pace };
  });
  const fingerprint = digestOf(
    JSON.stringify([
      task,
      all.slice(0, 50),
      dataSet.examples.length,
      digestOf(dataSet.examples.map(({ inputs }) => keyOf(inputs)).join()),
      ...(settings.only ? [settings.only] : []),
    ]),
  );
  checkFits(split, all.length, settings.outputDir);
  const { notes } = reader;
  if (split.dropsLabels) notes.push(notLabels(source, read));
  const judging = split.dropsLabels ? withoutLabels(read) : read;
  const pool = split.dropsLabels ? shuffled(judging.examples, seed) : all;
  const hasLabels = judging.labelColumn !== undefined;
  const heldOut = positionsIn(split).map((at) => pool[at]);
  if (!isHeldOut && pool.length > heldOut.length + 1) {
    notes.push(`${source}: ${counted(heldOut.length, 'row')} of it are used, drawn at random`);
  }

  const training = trainingPartOf(dataSet, heldOut, seed);
  const shared = isHeldOut ? 0 : shuffled(dataSet.examples, seed).length - training.examples.length;
  if (shared > 0) {
    notes.push(`${counted(shared, 'row')} of the data are in ${source} too, and so are not trained on`);
  }
  // Only judgements help to make lessons.
  const taught = training.examples.map(({ inputs, label }) => ({ inputs, label: dataSet.corpus && label }));
  const lessons = uniqueBy(lessonsFrom(taught, training.corpus), keyOf);
  const sequences: Sequence[] = await record(lessons, MOST_TRAINING_TOKENS, sequenceOf);
  const isNearlyAllShared = !dataSet.corpus && shared > 9 * training.examples.length;
  if (isNearlyAllShared || !sequences.some(({ body }) => body.length > 0)) {
    // The same job would have been refused in its first run.
    if (earlier) throw anotherJob(settings.outputDir);
    throw new InputError(
      `${data} has next to no text to train on that is not in ${source} too. Give two different files, or only the first.`,
    );
  }
  const words = new Words(sequences, tokenizer, wordTableOf(model).size(0));
  const foreign = words.isMultilingual
    ? await ForeignTexts.open(tokenizer, words, wordTableOf(model))
    : undefined;
  const batches = new TextBatches(sequences, words, foreign, seed);

  const documentSeconds = (pace * sum(corpus.map(workOf))) / corpus.length;
  const mostDocuments = Math.floor((CORPUS_SHARE * seconds) / documentSeconds);
  const final = new TextSet(examplesOf(pool, split.final), {
    ...setting,
    widening: { corpus, mostDocuments, chooses: false },
  });
  if (hasLabels && (final.documents ?? Infinity) < corpus.length) {
    notes.push(
      `the time allows a search among only ${present(final.documents).toLocaleString('en')} of the ${counted(corpus.length, 'document')}, which is easier. For all of them, give more --time, or run evaluate`,
    );
  }
  const choosing = new TextSet(examplesOf(pool, split.choosing), {
    ...setting,
    widening: { corpus, mostDocuments: split.documents ?? 0, chooses: true },
    variants: split.variants,
  });
  if (settings.only) await index.prepare([choosing, final], settings.signal);
  const knowsClasses =
    task === 'text-classification' && evaluation.decides && hasLabels && !dataSet.isLabelGuessed;
  const labelsByInput = new Map(
    training.examples.map(({ inputs, label }) => [keyOf(inputs[0]), label as number[] | undefined]),
  );
  const otherUse = USES.find((other) => other !== use);
  return {
    model,
    task,
    hasLabels,
    isHeldOut,
    split,
    choosing,
    final,
    sample,
    fingerprint,
    notes: [...new Set(notes)],
    metric: evaluation.metrics[hasLabels ? 0 : 1],
    columns: describeColumns(judging),
    use:
      use &&
      `${USE_WORDS[use]}${statedUse ? '' : ` (assumed from the data; the other is --use ${otherUse})`}`,
    trainingExamples:
      hasLabels && dataSet.corpus ? training.examples.length + corpus.length : training.examples.length,
    batchesPerEpoch: batches.perEpoch,
    batchAt: (index, longest) => batches.at(index, longest),
    imitationLoss: evaluation.distillationLoss,
    text: {
      sequences,
      words,
      foreign,
      decides: evaluation.decides,
      labels: knowsClasses ? lessons.map((input) => labelsByInput.get(keyOf(input))) : undefined,
      choosingSequences: () =>
        Promise.all(
          choosing.inputs.map((inputs) =>
            Promise.all(inputs.map((input) => record([input], Infinity, (tokens) => tokens))),
          ),
        ),
      emphasize: (weights) => batches.emphasize(weights),
    },
    timeSteps: (served) => present(served.executor).timeSteps({ sequences: profiled }),
  };
}
