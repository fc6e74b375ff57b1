import path from 'node:path';
import { type Command, Option } from 'commander';
import { InputError, memberOf, warn } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { snakeCase } from '../common/spelling.js';
import { usualNamesIn } from '../data/arrays/wanted.js';
import { IMAGE_FILE } from '../data/image-files.js';
import { counted } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { Place } from '../data/tables/reading.js';
import type { PixelOptions } from '../evaluate/pixel-conventions.js';
import { openArrayModel } from '../inference/array-model.js';
import { openAnyModel } from '../inference/open.js';
import { isRuntimeModel } from '../inference/runtime-locations.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import type { TaskRunner } from '../runtime/runner.js';
import { describeCut } from '../runtime/tasks/length.js';
import { taskForInput, type TextTask } from '../runtime/tasks/registry.js';
import { misuseOf, sentenceSettingsIn } from '../runtime/tasks/sentence-settings.js';
import type { Runner, TaskOptions } from '../runtime/tasks/task.js';
import type { Ranked } from '../runtime/tasks/text-ranking.js';
import { packerFor, type Precision, PRECISIONS } from '../runtime/vectors/packing.js';
import { setUp } from '../setup/setup.js';
import { FEATURE_EXTRACTION } from '../tasks/feature-extraction/task.js';
import { TASKS } from '../tasks/registry.js';
import type { Task } from '../tasks/task.js';
import { TEXT_RANKING } from '../tasks/text-ranking/task.js';
import { addPixelFlags, addReadFlags, count, list } from './flags.js';
import { outputPath, report, table } from './output.js';
import { predictArrays } from './predict-arrays.js';
import { predictImages } from './predict-images.js';
import { type Given, type InputFlags, inputsOf, jobOf } from './predict-inputs.js';
import { ResultFile } from './result-file.js';

interface Flags extends InputFlags, TaskOptions, PixelOptions {
  modelPath: string;
  task?: string;
  query?: string;
  precision?: Precision;
  tooLong?: 'cut' | 'refuse';
  json?: boolean;
}

/** A result, and the row of the data file that it is for. */
interface Answered {
  result: unknown;
  place?: Place;
}

/** Those that have been printed. */
const warnings = new Set<string | undefined>();

const needsQuery = (): InputError =>
  new InputError('This model is a reranker, so say with --query what to rank the texts for.');
const lacksPair = (input: unknown): boolean =>
  ['query', 'textPair', 'text_pair'].every((key) => memberOf(input, key) === undefined);

async function answer(given: Given[], task: Task, runner: TaskRunner, flags: Flags): Promise<Answered[]> {
  const inputs = given.map(({ input }) => input);
  if (runner.task === 'text-ranking' && inputs.some(lacksPair)) throw needsQuery();
  const misuse = misuseOf(sentenceSettingsIn(runner.config), flags, inputs);
  if (misuse && !warnings.has(misuse)) warn(misuse);
  warnings.add(misuse);
  const results = await task.predict(runner, inputs, flags);
  const { precision } = flags;
  const finished = precision ? (results as Float32Array[]).map(packerFor(precision)) : results;
  return given.map(({ place }, index) => ({ result: finished[index], place }));
}

function recordOf(task: Task, { result, place }: Answered): object {
  return Object.assign({ row: place?.number }, task.toRecord?.(result) ?? result);
}

async function answerInto(
  output: ResultFile,
  texts: string[],
  task: Task,
  runner: TaskRunner,
  flags: Flags,
): Promise<void> {
  await output.write(async () => {
    if (output.isMatrix && task !== FEATURE_EXTRACTION) {
      throw new InputError('Only embeddings go in a .npy file. Use .jsonl.');
    }
    for await (const given of inputsOf(texts, task, flags, {
      isRowForRow: output.isMatrix,
      skipped: output.rows,
    })) {
      const answers = await answer(given, task, runner, flags);
      if (output.isMatrix) output.addVectors(answers.map(({ result }) => result as Float32Array));
      else output.addRecords(answers.map((one) => recordOf(task, one)));
    }
  });
  output.report(flags.json);
}

/** Every text is a document. They are printed best first. */
async function rank(query: string, texts: string[], runner: Runner, flags: Flags): Promise<void> {
  const scored: (Ranked & { row?: number; text: string })[] = [];
  for await (const given of inputsOf(texts, FEATURE_EXTRACTION, flags)) {
    const documents = given.map(({ input }) => String(input));
    const [ranking] = await TEXT_RANKING.predict(runner, [{ query, documents }]);
    const first = scored.length;
    scored.push(
      ...ranking.map(({ index, score }) => ({
        index: first + index,
        score,
        row: given[index].place?.number,
        text: documents[index].slice(0, 80),
      })),
    );
  }
  scored.sort((a, b) => b.score - a.score).splice(flags.topK ?? Infinity);
  const records = scored.map(({ index, score, row }) => ({ index, score, row }));
  const output = flags.outputFile === undefined ? undefined : new ResultFile(flags.outputFile);
  if (output) {
    await output.write(() => Promise.resolve(output.addRecords(records)));
    return output.report(flags.json);
  }
  const rows = scored.map(({ index, score, row, text }) => [
    String(row ?? index + 1),
    text,
    score.toFixed(3),
  ]);
  report(flags.json, records, () => table([['input', 'document', 'score'], ...rows], 2));
}

function checkFlagsFit(name: TextTask, flags: Flags): void {
  const task: Task = TASKS[name];
  const stray = FEATURE_EXTRACTION.optionNames?.find(
    (option) => flags[option] !== undefined && !task.optionNames?.includes(option),
  );
  if (flags.topK !== undefined && name !== 'text-ranking') {
    throw new InputError(`--top-k is for images and rerankers, but the task is ${name}.`);
  }
  if (flags.precision !== undefined && task !== FEATURE_EXTRACTION) {
    throw new InputError(`--precision is for embeddings, but the task is ${name}.`);
  }
  if (stray) throw new InputError(`--${snakeCase(stray)} is for embeddings, but the task is ${name}.`);
}

async function predictTexts(texts: string[], runner: TaskRunner, flags: Flags): Promise<void> {
  const { query, inputFile, outputFile, json } = flags;
  if (query !== undefined) return rank(query, texts, runner, flags);
  const hasQueries =
    inputFile !== undefined &&
    runner.task === 'text-ranking' &&
    (await openTable(inputFile, flags)).find('query') !== undefined;
  const keepsTask = runner.isTaskNamed || (hasQueries && !flags.inputColumnNames);
  const task: Task = TASKS[keepsTask ? runner.task : taskForInput(runner.task, '')];
  if (runner.task === 'text-ranking' && inputFile === undefined) throw needsQuery();
  if (outputFile !== undefined) {
    return answerInto(new ResultFile(outputFile, jobOf(texts, flags)), texts, task, runner, flags);
  }

  const answers: Answered[] = [];
  for await (const given of inputsOf(texts, task, flags)) {
    answers.push(...(await answer(given, task, runner, flags)));
  }
  report(
    json,
    answers.map((one) => recordOf(task, one)),
    () => {
      const rows = answers.flatMap(({ result, place }, index) => {
        const input = place ? `${place.unit} ${place.number}` : String(index + 1);
        return task.summarize(result).map(([what, score]) => [input, what, score?.toFixed(3) ?? '']);
      });
      return table([['input', 'result', 'score'], ...rows], 2);
    },
  );
}

async function predict(texts: string[], flags: Flags): Promise<void> {
  const { modelPath, query, inputFile, outputFile } = flags;
  if (texts.length === 0 && inputFile === undefined) {
    throw new InputError('Give texts or images to predict on, or --input-file.');
  }
  if (
    outputFile !== undefined &&
    inputFile !== undefined &&
    path.resolve(outputFile) === path.resolve(inputFile)
  ) {
    throw new InputError('--output-file would replace --input-file. Choose another.');
  }
  if (query !== undefined && outputFile?.endsWith('.npy')) {
    throw new InputError('Only embeddings go in a .npy file. Use .jsonl.');
  }
  if (!isRuntimeModel(modelPath)) await setUp();
  const isOfNumbers = inputFile !== undefined && !isDirectory(inputFile) && !IMAGE_FILE.test(inputFile);
  const arrayModel = isOfNumbers ? await openArrayModel(modelPath) : undefined;
  if (arrayModel && inputFile !== undefined) {
    await setUp();
    return predictArrays(arrayModel, inputFile, {
      ...flags,
      usualNames: usualNamesIn(arrayModel.config),
    }).finally(() => arrayModel.executor?.close());
  }
  const runner = await openAnyModel(modelPath, { task: query === undefined ? flags.task : 'text-ranking' });
  if (runner instanceof ImagePipeline) return predictImages(runner, texts, flags);
  checkFlagsFit(runner.task, flags);
  let cutCount = 0;
  let length = 0;
  const onCut = (text: string, kept: number): void => {
    if (flags.tooLong === 'refuse') {
      throw new InputError(`${describeCut(text, kept)} Shorten it, or pass --too-long cut.`);
    }
    cutCount++;
    length = kept;
  };
  await predictTexts(texts, { ...runner, onCut }, flags);
  if (cutCount > 0 && flags.tooLong === undefined) {
    warn(`the model reads ${length} tokens, which left out the end of ${counted(cutCount, 'input')}.`);
  }
}

/** Adds `predict`. */
export function addPredict(program: Command): void {
  const command = program
    .command('predict [texts...]')
    .description(
      'run a model: label, tag, answer, embed or rank texts, classify or embed images, or answer rows of numbers',
    )
    .requiredOption(
      '--model-path <path>',
      'the model: a folder, a file, a URL or a name on the Hugging Face hub',
    )
    .option('--task <name>', 'what the model does, such as text-classification (default: what its files say)')
    .option(
      '--top-k <n>',
      'how many results to list (default: all documents, or 5 classes of an image)',
      count,
    )
    .option('--context <text>', 'the text in which to look for answers')
    .option('--allow-no-answer', 'let the model say that there is no answer, if it was trained for that')
    .option('--query <text>', 'for a reranker: what to rank the texts for')
    .option('--input-file <file>', 'a data file of texts or of numbers')
    .option('--output-file <file>', 'write the results as .jsonl; or embeddings as .npy')
    .option('--output-dir <folder>', 'where that file goes; by default it is named predictions.jsonl')
    .option('--prompt-name <name>', "for embeddings: 'query', 'document', or another of the model's prompts")
    .option('--prompt <text>', 'for embeddings: text to put before each input')
    .option('--truncate-dim <n>', 'for embeddings: keep only the first so many numbers of each vector', count)
    .option('--normalize', 'for embeddings: scale each vector to a length of 1')
    .addOption(
      new Option('--precision <kind>', 'for embeddings: store each number as a byte or a bit').choices(
        PRECISIONS,
      ),
    )
    .addOption(
      new Option(
        '--too-long <what>',
        'what to do with a text that is too long for the model (default: cut it, with a warning)',
      ).choices(['cut', 'refuse']),
    )
    .option(
      '--input-column-names <names>',
      "the file's column of text, or two columns for pairs of texts",
      list,
    )
    .option('--text-column-name <name>', "the file's column of text or words")
    .option('--json', 'print JSON')
    .action((texts: string[], { outputDir, ...flags }: Flags & { outputDir?: string }) =>
      predict(texts, { ...flags, outputFile: outputPath(outputDir, flags.outputFile, 'predictions.jsonl') }),
    );
  addPixelFlags(command);
  addReadFlags(command);
}
