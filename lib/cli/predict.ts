import path from 'node:path';
import type { Command } from 'commander';
import { InputError } from '../common/errors.js';
import { Progress } from '../common/progress.js';
import { snakeCase } from '../common/spelling.js';
import { counted, tellSummary } from '../data/summary.js';
import { openTable } from '../data/tables/read-table.js';
import type { Place, ReadOptions, Row } from '../data/tables/reading.js';
import { isBlank } from '../data/tables/table.js';
import { openAnyModel } from '../inference/open.js';
import { isRuntimeModel } from '../inference/runtime-locations.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import { taskForInput, type TextTask } from '../runtime/tasks/registry.js';
import type { EmbeddingOptions, Runner } from '../runtime/tasks/task.js';
import type { Ranked } from '../runtime/tasks/text-ranking.js';
import { setUp } from '../setup/setup.js';
import { FEATURE_EXTRACTION } from '../tasks/feature-extraction/task.js';
import { TASKS } from '../tasks/registry.js';
import type { ColumnOptions, Task } from '../tasks/task.js';
import { TEXT_RANKING } from '../tasks/text-ranking/task.js';
import { addReadFlags, count, list } from './flags.js';
import { outputPath, report, table } from './output.js';
import { predictImages } from './predict-images.js';
import { ResultFile } from './result-file.js';

/** How many inputs are in memory at once. */
const INPUTS_AT_ONCE = 2048;

interface Flags extends ReadOptions, ColumnOptions, EmbeddingOptions {
  modelPath: string;
  task?: string;
  topK?: number;
  context?: string;
  query?: string;
  inputFile?: string;
  outputFile?: string;
  json?: boolean;
}

/** An input, and the row of the data file that it came from. */
interface Given {
  input: unknown;
  place?: Place;
}

/** The same, with its result. */
interface Answered {
  result: unknown;
  place?: Place;
}

/** The inputs of a file, some at a time. With `keepsEmpty`, an empty row is an input too. */
async function* inputsInFile(
  file: string,
  task: Task,
  flags: Flags,
  keepsEmpty: boolean,
): AsyncGenerator<Given[]> {
  const data = await openTable(file, flags);
  const columns = task.inputColumns(data, flags);
  const isEmpty = (row: Row): boolean => columns.every((column) => isBlank(row, column));
  let total = 0;
  let empty = 0;
  await data.forEach((row) => {
    empty += Number(isEmpty(row));
    if (isEmpty(row) && !keepsEmpty) data.findings.leaveOut(row, 'empty');
    else total++;
  });
  const kept =
    keepsEmpty && empty > 0
      ? [`${counted(empty, 'empty row')} kept, so that the matrix's rows are the file's`]
      : [];
  tellSummary({ columns: `'${columns.join("' and '")}'`, inputs: `${counted(total, 'row')} of ${file}` }, [
    ...data.findings.describe(),
    ...kept,
  ]);

  const bar =
    flags.outputFile !== undefined || total > INPUTS_AT_ONCE ? new Progress('predicting', total) : undefined;
  let done = 0;
  try {
    for await (const batch of data.where((row) => keepsEmpty || !isEmpty(row)).batches()) {
      for (let start = 0; start < batch.length; start += INPUTS_AT_ONCE) {
        const rows = batch.slice(start, start + INPUTS_AT_ONCE);
        yield rows.map((row) => ({
          input: task.inputInRow(row, columns),
          place: { source: row.source, unit: row.unit, number: row.number },
        }));
        done += rows.length;
        bar?.update(done);
      }
    }
  } finally {
    bar?.stop();
  }
}

/** The texts on the command line, and then the file's inputs. */
async function* inputsOf(
  texts: string[],
  task: Task,
  flags: Flags,
  keepsEmpty: boolean = false,
): AsyncGenerator<Given[]> {
  if (texts.length > 0) {
    yield texts.map((text) => ({ input: task.inputForText?.(text, flags.context) ?? text }));
  }
  if (flags.inputFile !== undefined) yield* inputsInFile(flags.inputFile, task, flags, keepsEmpty);
}

async function answer(given: Given[], task: Task, runner: Runner, flags: Flags): Promise<Answered[]> {
  const results = await task.predict(
    runner,
    given.map(({ input }) => input),
    flags,
  );
  return given.map(({ place }, index) => ({ result: results[index], place }));
}

function recordOf(task: Task, { result, place }: Answered): object {
  return Object.assign({ row: place?.number }, task.toRecord?.(result) ?? result);
}

async function answerInto(
  output: ResultFile,
  texts: string[],
  task: Task,
  runner: Runner,
  flags: Flags,
): Promise<void> {
  await output.write(async () => {
    if (output.isMatrix && task !== FEATURE_EXTRACTION) {
      throw new InputError('Only embeddings go in a .npy file. Use .jsonl.');
    }
    for await (const given of inputsOf(texts, task, flags, output.isMatrix)) {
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
  scored.sort((a, b) => b.score - a.score);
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
  if (stray) throw new InputError(`--${snakeCase(stray)} is for embeddings, but the task is ${name}.`);
}

async function predict(texts: string[], flags: Flags): Promise<void> {
  const { modelPath, query, inputFile, outputFile, json } = flags;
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
  const runner = await openAnyModel(modelPath, { task: query === undefined ? flags.task : 'text-ranking' });
  if (runner instanceof ImagePipeline) return predictImages(runner, texts, flags);
  if (flags.topK !== undefined) throw new InputError('--top-k is for images, but this is a model of text.');
  checkFlagsFit(runner.task, flags);
  if (query !== undefined) return rank(query, texts, runner, flags);
  const hasQueries =
    inputFile !== undefined &&
    runner.task === 'text-ranking' &&
    (await openTable(inputFile, flags)).find('query') !== undefined;
  const keepsTask = runner.isTaskNamed || (hasQueries && !flags.inputColumnNames);
  const task: Task = TASKS[keepsTask ? runner.task : taskForInput(runner.task, '')];
  if (outputFile !== undefined) return answerInto(new ResultFile(outputFile), texts, task, runner, flags);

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

/** Adds `predict`. */
export function addPredict(program: Command): void {
  const command = program
    .command('predict [texts...]')
    .description('run a model: label, tag, answer, embed or rank texts, or classify image files')
    .requiredOption('--model-path <path>', 'an exported folder, file or URL, a checkpoint or a hub id')
    .option('--task <name>', "by default the model's own")
    .option('--top-k <n>', 'for images: how many classes to list (default: 5)', count)
    .option('--context <text>', 'where to look for answers')
    .option('--query <text>', 'for a reranker: what to rank the texts for')
    .option('--input-file <file>', 'a data file of inputs')
    .option('--output-file <file>', 'write the results as .jsonl; or embeddings as .npy')
    .option('--output-dir <folder>', 'where that file goes; by default it is named predictions.jsonl')
    .option('--prompt-name <name>', "for embeddings: 'query', 'document', or another of the model's prompts")
    .option('--prompt <text>', 'for embeddings: text to put before each input')
    .option('--truncate-dim <n>', "for embeddings: keep each vector's first values", count)
    .option('--normalize', 'for embeddings: scale each vector to a length of 1')
    .option('--input-column-names <names>', 'its column of text, or two for pairs', list)
    .option('--text-column-name <name>', 'its column of text or words')
    .option('--json', 'print JSON')
    .action((texts: string[], { outputDir, ...flags }: Flags & { outputDir?: string }) =>
      predict(texts, { ...flags, outputFile: outputPath(outputDir, flags.outputFile, 'predictions.jsonl') }),
    );
  addReadFlags(command);
}
