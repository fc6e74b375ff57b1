// The verdict in words, for the terminal and for the page.
import { percent } from '../../common/units.js';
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
import type { CompressReport } from './report.js';

/** The original and the result, with a row of headings. */
export function comparisonRows({ metric, original, result, kept, tensorTypes }: CompressReport): string[][] {
  const rows = figureRows(metric, original, result, kept.share);
  const isShown = ([name]: string[]): boolean => !tensorTypes || !['latency', 'throughput'].includes(name);
  return [['', 'original', 'result', ''], ...rows.filter(isShown)];
}

function budgetSentence(report: CompressReport): string {
  const { keep, kept, isOriginal, examples, finished, moreExamples, isEstimate } = report;
  if (isOriginal) {
    return `Nothing smaller kept ${percent(keep)}${finished ? '' : ' so far'}, so the result is the original. Lower --keep, or give more time or data.`;
  }
  const { verdict = verdictOn(kept, keep) } = report;
  const noun = examples.documents === undefined ? 'example' : 'query';
  const among =
    examples.documents === undefined ? '' : `, searching ${counted(examples.documents, 'document')}`;
  const found = `On ${counted(examples.final, isEstimate ? 'made query' : noun)} that neither trained nor chose it${among}, the result keeps ${isEstimate ? 'an estimated ' : ''}${describeKept(kept)}.`;
  const remedy = kept.high < keep ? ' Run again with a higher --keep.' : '';
  return `${found} ${describeVerdict({ verdict, kept, keep, moreExamples }, noun)}${remedy}`;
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
    ...(isEstimate ? [ESTIMATE_SENTENCE] : []),
    ...(keptOnOldIndex ? [describeOldIndex(keptOnOldIndex, use)] : []),
    ...(report.isOriginal ? [] : describeClassesKept(classes, keepClass)),
    ...(use ? [`It was judged for ${use}; --use changes that.`] : []),
    `Intervals are at 95%. Both models ran in ${where}, on ${counted(threads, 'thread')} of ${cpu}.`,
  ];
}

/** What became of a candidate, and why. */
export function fateOf({ meetsBudget, lostClass, kept }: Candidate, keep: number, isResult: boolean): string {
  if (isResult) return 'the result';
  if (meetsBudget) return 'passed';
  if (lostClass) return `refused: keeps ${percent(lostClass.share)} of '${lostClass.name}'`;
  return kept.share < keep ? 'refused: below the budget' : 'refused: too near the budget';
}
