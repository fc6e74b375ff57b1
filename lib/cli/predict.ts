import type { Command } from 'commander';
import { InputError } from '../common/errors.js';
import { readTable } from '../data/read-table.js';
import { Pipeline } from '../inference/pipeline.js';
import type { PipelineTypes } from '../inference/predictors.js';
import type { TextTask } from '../models/encoders/config.js';
import { setUp } from '../setup/setup.js';
import { report, table } from './output.js';

type Input = PipelineTypes[TextTask]['input'];
type Output = PipelineTypes[TextTask]['output'];

interface Flags {
  modelPath: string;
  task?: string;
  context?: string;
  inputFile?: string;
  json?: boolean;
}

async function inputsFrom(file: string, task: TextTask): Promise<Input[]> {
  const data = await readTable(file);
  const words = task === 'token-classification' ? data.find('tokens') : undefined;
  const pair = task === 'text-classification' ? data.find('text_pair', 'sentence2') : undefined;
  return data.rows.map((row) => {
    const text = (...names: string[]): string => data.text(row, data.column(names));
    if (task === 'question-answering') return { question: text('question'), context: text('context') };
    if (words) return { tokens: (data.list(row, words) ?? text(words).split(/\s+/)).map(String) };
    return pair ? { text: text('text', 'sentence1'), textPair: text(pair) } : text('text', 'sentence');
  });
}

function rowsOf(result: Output): [what: string, score: number | undefined][] {
  if ('answer' in result) return [[result.answer || '(no answer)', result.score]];
  if ('masks' in result) return result.masks.flat().map(({ token, score }) => [token, score]);
  if ('label' in result) return [[result.label, result.score]];
  return result.entities.length > 0
    ? result.entities.map(({ text, label, score }) => [`${label}: ${text}`, score])
    : [['(no entities)', undefined]];
}

async function predict(texts: string[], { modelPath, task, context, inputFile, json }: Flags): Promise<void> {
  if (texts.length === 0 && inputFile === undefined)
    throw new InputError('Give texts to predict on, or --input-file.');
  await setUp();
  const pipeline = await Pipeline.create({ task, modelPath });
  const isQuestion = pipeline.task === 'question-answering';
  if (isQuestion && texts.length > 0 && context === undefined)
    throw new InputError('Questions need a --context to find answers in.');
  const given = texts.map((text): Input => (isQuestion ? { question: text, context: context ?? '' } : text));
  const results = await pipeline.predict([
    ...given,
    ...(inputFile === undefined ? [] : await inputsFrom(inputFile, pipeline.task)),
  ]);
  const rows = results.flatMap((result, index) =>
    rowsOf(result).map(([what, score]) => [String(index + 1), what, score?.toFixed(3) ?? '']),
  );
  report(json, results, () => table([['input', 'result', 'score'], ...rows], 2));
}

export function addPredict(program: Command): void {
  program
    .command('predict [texts...]')
    .description('run a text model on some texts or questions')
    .requiredOption('--model-path <path>', 'an exported folder, or a checkpoint')
    .option('--task <name>', "by default the model's own")
    .option('--context <text>', 'where to look for answers')
    .option('--input-file <file>', 'a data file of inputs')
    .option('--json', 'print JSON')
    .action(predict);
}
