// Which texts the cascades of the table `compress` pass on, and whether their scores can be trusted as the original's can.
import fs from 'node:fs';
import path from 'node:path';
import { type CompressReport, data, Pipeline } from 'sparsetorch';
import { COMPRESS_CASES, foreignSentences } from './compress-cases.js';
import { resultsOf } from './compress.js';
import { percent } from './figures.js';
import { DATA_FOLDER, dataFile } from './inputs.js';
import type { Table } from './table.js';

const CASES = ['banking77', 'nlupp', 'distilbert'];
const TEXTS = 300;
const BINS = 10;

type Answer = { label: string; score: number };

async function answersOf(modelPath: string, texts: string[]): Promise<Answer[]> {
  const pipeline = await Pipeline.create({ modelPath });
  return (await pipeline.predict(texts).finally(() => pipeline.close())) as Answer[];
}

/** A cascade's checkpoint, without the key that names its first tier. */
function largerModelOf(result: string): string {
  const folder = `${result}-larger`;
  fs.cpSync(path.join(result, 'checkpoint'), folder, { recursive: true });
  const file = path.join(folder, 'config.json');
  const config = JSON.parse(fs.readFileSync(file, 'utf8')) as Record<string, unknown>;
  fs.writeFileSync(file, JSON.stringify({ ...config, sparsetorch_cascade: undefined }));
  return folder;
}

/** Words of random letters, the same in every run. */
function nonsense(): string[] {
  let state = 1;
  const below = (count: number): number => {
    state = (state * 48271) % 2147483647;
    return state % count;
  };
  const word = (): string =>
    Array.from({ length: 2 + below(7) }, () => String.fromCharCode(97 + below(26))).join('');
  return Array.from({ length: TEXTS }, () => Array.from({ length: 1 + below(10) }, word).join(' '));
}

/** How far the mean score is from the accuracy, in bins of the score (Naeini et al., 2015). */
function calibrationError(answers: Answer[], isRight: boolean[]): number {
  const gaps = new Array<number>(BINS).fill(0);
  for (const [at, { score }] of answers.entries()) {
    gaps[Math.min(BINS - 1, Math.floor(BINS * score))] += score - Number(isRight[at]);
  }
  return gaps.reduce((sum, gap) => sum + Math.abs(gap), 0) / answers.length;
}

async function* measureCase(name: string): AsyncIterable<string[]> {
  const job = await COMPRESS_CASES[name].job();
  const news = (await data.readTable(dataFile('stsb/validation.csv'))).map((row) =>
    String(Object.values(row)[0]),
  );
  const kinds = [
    job.unseen,
    news.filter((_, at) => at % 5 === 0),
    Object.values(foreignSentences()).flat(),
    nonsense(),
  ];
  for (const result of await resultsOf(name, job)) {
    const report = JSON.parse(fs.readFileSync(path.join(result, 'report.json'), 'utf8')) as CompressReport;
    if (!report.cascade) continue;
    const larger = largerModelOf(result);
    const shares: string[] = [];
    for (const texts of kinds) {
      const own = await answersOf(result, texts);
      const larges = await answersOf(larger, texts);
      shares.push(
        percent(
          own.filter((answer, at) => JSON.stringify(answer) === JSON.stringify(larges[at])).length /
            texts.length,
        ),
      );
    }
    const errors: string[] = [];
    for (const model of [path.join(result, '../checkpoint'), result]) {
      const answers = await answersOf(model, job.unseen);
      const { id2label: names } = JSON.parse(fs.readFileSync(path.join(model, 'config.json'), 'utf8')) as {
        id2label: Record<string, string>;
      };
      const isRight = answers.map(({ label }, at) =>
        [job.expected?.[at]].flat().some((wanted) => (names[String(wanted)] ?? wanted) === label),
      );
      errors.push(calibrationError(answers, isRight).toFixed(3));
    }
    fs.rmSync(larger, { recursive: true });
    yield [`${COMPRESS_CASES[name].title}, ${100 * report.keep}%`, ...shares, ...errors];
  }
}

/** It searches only where the table `compress` has left no result. */
export const cascadeTable: Table = {
  columns: [
    'Cascade',
    'Like its data:',
    'Other topics:',
    'Other languages:',
    'Nonsense:',
    "Original's score error:",
    'Its own:',
  ],
  needs: DATA_FOLDER,
  peers: [],
  async *rows() {
    for (const name of CASES) yield* measureCase(name);
  },
};
