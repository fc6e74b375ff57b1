// Decides which texts choose and which judge, by trying the original on some.
import { areLabelsReal, TextSet, type TextSetting } from '../../evaluate/text-set.js';
import type { Example } from '../../evaluation/grader.js';
import type { ExampleSet } from '../../tasks/task.js';
import type { Served } from '../served.js';
import { affordableSize, paceOn, spareSize, variantCount } from './set-sizes.js';
import { type Split, splitInOrder, stratifiedSets } from './split.js';

const PROBED = { forSpeed: 4, forLabels: 200 };
/** Of the time, for finding the classes of texts that have no labels. */
const SURVEY_SHARE = 0.04;
/** Of real queries, which are few and precious, the most judge. */
const CHOOSING_QUERIES = 1 / 3;
const MOST_JUDGING_QUERIES = 2000;

/** The examples that may judge, in their shuffled order, and how sets are made of them. */
export interface TextPool {
  examples: Example[];
  set: ExampleSet;
  isHeldOut: boolean;
  setting: TextSetting<Served>;
}

/** The original's seconds for each unit of work, and for each row of the data. */
export async function textPaceOf(
  { examples, setting }: TextPool,
  original: Served,
): Promise<{ pace: number; rowSeconds: number }> {
  const { evaluation, widening } = setting;
  const setOf = (count: number): TextSet<Served> =>
    new TextSet(examples.slice(0, count), {
      ...setting,
      widening: { ...widening, chooses: true, mostDocuments: count },
    });
  // A reranker's row is a whole list.
  const pace = await paceOn(
    setOf(widening.corpus.length > 0 && !evaluation.searchesCorpus ? 1 : PROBED.forSpeed),
    original,
  );
  const rows = Math.min(examples.length, PROBED.forLabels);
  return { pace, rowSeconds: (pace * setOf(rows).work) / rows };
}

/** Each example's classes: by its label, or else by the original's answer, for as many as there is time for. */
async function classesOf(
  { examples, setting }: TextPool,
  original: Served,
  hasLabels: boolean,
  inTime: number,
): Promise<string[][]> {
  const { classes } = setting.evaluation;
  if (!classes) return [];
  if (hasLabels) return examples.map(({ label }) => classes.inLabel(label as never));
  const surveyed = new TextSet(examples.slice(0, SURVEY_SHARE * inTime), setting);
  return (await surveyed.answerAll(original)).map(([answer]) => classes.inAnswer(answer as never));
}

function splitOfQueries(available: number, inTime: number, searchesCorpus: boolean): Split {
  const documents = affordableSize(inTime);
  const choosing = Math.min(documents, Math.floor(CHOOSING_QUERIES * available));
  const final = Math.min(available - choosing, searchesCorpus ? MOST_JUDGING_QUERIES : documents);
  return { ...splitInOrder(choosing, final), documents };
}

/** `inTime` rows would take the original all of the search's time. */
export async function planTextSplit(pool: TextPool, original: Served, inTime: number): Promise<Split> {
  const { examples, set, isHeldOut, setting } = pool;
  const isLabelled = set.labelColumn !== undefined;
  if (isLabelled && set.corpus) {
    return splitOfQueries(examples.length, inTime, setting.evaluation.searchesCorpus ?? false);
  }
  const size = Math.min(affordableSize(inTime), spareSize(examples.length, isHeldOut));
  const dropsLabels =
    set.isLabelGuessed === true &&
    !(await areLabelsReal(new TextSet(examples.slice(0, PROBED.forLabels), setting), original));
  const classes = await classesOf(pool, original, isLabelled && !dropsLabels, inTime);
  const sets =
    classes.length >= 2 * size ? stratifiedSets(classes, size, isHeldOut) : splitInOrder(size, size);
  return { ...sets, dropsLabels, variants: variantCount(size, inTime) };
}
