// The verdict in words, for the terminal and for the page.
import { megabytes, percent } from '../../common/units.js';
import { counted } from '../../data/summary.js';
import { figureRows } from '../../evaluation/figures.js';
import {
  describeClassesKept,
  describeKept,
  describeOldIndex,
  describeVerdict,
  ESTIMATE_SENTENCE,
  verdictOn,
} from '../../evaluation/verdict.js';
import type { Candidate } from '../candidate.js';
import { LATENCY_ROOM } from '../goal.js';
import { COSINE_BUDGETS } from '../language-guard.js';
import type { CompressReport } from './report.js';

/** The original and the result, with a row of headings. */
export function comparisonRows({ metric, original, result, kept, tensorTypes }: CompressReport): string[][] {
  const rows = figureRows(metric, original, result, kept.share);
  const isShown = ([name]: string[]): boolean => !tensorTypes || !['latency', 'throughput'].includes(name);
  return [['', 'original', 'result', ''], ...rows.filter(isShown)];
}

function budgetSentence(report: CompressReport): string {
  const { keep, kept, isOriginal, examples, finished, moreExamples, isEstimate } = report;
  if (isOriginal && report.limits) return 'The result is the original.';
  if (isOriginal) {
    return `Nothing smaller kept ${percent(keep)}${finished ? '' : ' so far'}, so the result is the original. Lower --keep, or give more time or data.`;
  }
  const verdict = verdictOn(kept, keep, report.classes);
  const noun = examples.documents === undefined ? 'example' : 'query';
  const among =
    examples.documents === undefined ? '' : `, searching ${counted(examples.documents, 'document')}`;
  const found = `On ${counted(examples.final, isEstimate ? 'made query' : noun)} that neither trained nor chose it${among}, the result keeps ${isEstimate ? 'an estimated ' : ''}${describeKept(kept)}.`;
  if (keep === 0) return found;
  const remedy = kept.high < keep && !report.limits ? ' Run again with a higher --keep.' : '';
  return `${found} ${describeVerdict({ verdict, kept, keep, moreExamples }, noun)}${remedy}`;
}

const milliseconds = (time: number): string => `${Number(time.toPrecision(2))} ms`;

function limitSentences({ limits = [] }: CompressReport): string[] {
  return limits.map(({ name, most, found, holds }) => {
    const [limit, own] = name === 'size' ? [most, found].map(megabytes) : [`${most} ms`, milliseconds(found)];
    const figure = name === 'size' ? `the file has ${own}` : `one example takes ${own} on average`;
    return `The limit of ${limit} is ${holds ? 'met' : 'missed'}: ${figure}.${holds ? '' : ' Nothing that was tried came nearer. Give more time, or a higher limit.'}`;
  });
}

/** What a user must know of a result that is no smaller copy of the original. */
function kindSentences({ tinyStudent, cascade, result, foreignCosine, only }: CompressReport): string[] {
  const sentences: string[] = [];
  if (only) {
    sentences.push(
      'The result is for queries alone. Embed the passages with the original, as this verdict did.',
    );
  }
  if (tinyStudent) {
    sentences.push(
      `The result is ${tinyStudent}, which has learnt only text like the data's. On other topics or languages, expect it to do far worse than the original.`,
    );
  }
  if (cascade) {
    const { firstTier, passedOn, slowLatencyMs } = cascade;
    const slow =
      slowLatencyMs === undefined ? '' : `, and ${milliseconds(slowLatencyMs)} when it is passed on`;
    sentences.push(
      `The result is a cascade: ${firstTier} answers where it is sure, and passes ${percent(passedOn)} of these texts on to a larger model. One text takes ${milliseconds(result.latencyMs)} on average${slow}. Text unlike the data is passed on more often; --no-cascade makes one model.`,
    );
  }
  if (foreignCosine !== undefined) {
    sentences.push(
      `On a few everyday sentences in other languages, its vectors have a mean cosine of ${foreignCosine.toFixed(3)} with the original's. Check your own languages with evaluate.`,
    );
  }
  return sentences;
}

function readingSentences({ skippedShare, maxLength }: CompressReport): string[] {
  const sentences: string[] = [];
  if (skippedShare) {
    sentences.push(
      `In long texts it skips the words and marks that matter least, which in this data are ${percent(skippedShare)} of their tokens. It gains less on other kinds of text.`,
    );
  }
  if (maxLength) {
    sentences.push(`It reads only the first ${maxLength} tokens of a text, fewer than the original.`);
  }
  return sentences;
}

function onnxSentences({ onnx, cascade }: CompressReport): string[] {
  if (!onnx) return [];
  const both = cascade ? ' It runs both models for every text, and so is no faster than the larger.' : '';
  return [
    `The ONNX form has ${megabytes(onnx.bytes)}, and keeps ${describeKept(onnx.kept)} on ${counted(onnx.examples, 'example')}.${both}`,
  ];
}

/** What the figures mean. Whatever casts doubt on them comes first. */
export function verdictSentences(report: CompressReport): string[] {
  const { warnings = [], classes = [], keepClass = 0, keptOnOldIndex, use, isEstimate } = report;
  const { cpu, threads, engine } = report.machine;
  if (report.tensorTypes) {
    return [
      budgetSentence(report),
      "The share kept is the original's perplexity over the result's. The original's size is in float32. Run model.gguf with node-llama-cpp.",
    ];
  }
  const where = engine === 'runtime' ? "sparsetorch's runtime" : 'libtorch';
  return [
    ...warnings.map((warning) => `Warning: ${warning}.`),
    budgetSentence(report),
    ...limitSentences(report),
    ...kindSentences(report),
    ...readingSentences(report),
    ...(isEstimate ? [ESTIMATE_SENTENCE] : []),
    ...(keptOnOldIndex ? [describeOldIndex(keptOnOldIndex, use)] : []),
    ...(report.isOriginal ? [] : describeClassesKept(classes, keepClass)),
    ...(use && !report.only ? [`It was judged for ${use}; --use changes that.`] : []),
    ...onnxSentences(report),
    `Intervals are at 95%. Both models ran in ${where}, on ${counted(threads, 'thread')} of ${cpu}.`,
  ];
}

/** What became of a candidate, and why. */
export function fateOf(
  candidate: Candidate,
  { keep, limits = [] }: Pick<CompressReport, 'keep' | 'limits'>,
  isResult: boolean,
): string {
  const { meetsBudget, lostClass, kept, foreignCosine = 1 } = candidate;
  if (isResult) return 'the result';
  if (meetsBudget) return 'passed';
  for (const { name, most } of limits) {
    const found = name === 'size' ? candidate.fileBytes : candidate.latencyMs;
    if (found === undefined) return 'tried for another goal';
    if (found > (name === 'size' ? most : LATENCY_ROOM * most)) {
      return name === 'size' ? 'refused: too large' : 'refused: too slow';
    }
  }
  if (1 - foreignCosine > COSINE_BUDGETS * (1 - keep)) return 'refused: loses other languages';
  if (lostClass) return `refused: keeps ${percent(lostClass.share)} of '${lostClass.name}'`;
  return kept.share < keep ? 'refused: below the budget' : 'refused: too near the budget';
}
