// How many examples the evaluation sets get, by the time and the original's measured speed.
import { InputError } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { counted } from '../../data/summary.js';
import type { EvaluationSet } from '../../evaluation/evaluation-set.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { Workload } from './workload.js';

/** With fewer examples in all, nothing could be said of a model. */
const FEWEST_EXAMPLES = 20;
const SET_SIZES = { least: 20, usual: 300, most: 2000 };
/** The shares of the time that the original may take for one set: up to the usual size, and beyond it. */
const TIME_SHARES = { usual: 0.07, more: 0.0125 };
const VARIANTS = { each: 11, inAll: 5000 };
/** Of the data, for each of the two evaluation sets. */
const HELD_OUT_SHARE = 0.1;
/** A text of more tokens than this is no query, and seldom a single sentence. */
export const LONG_TEXT = 36;
const FEWEST_WEIGHTS_OF_LARGE = 5e5;

/** The weights that are multiplied with each token or item. */
export function multipliedWeights(model: Module): number {
  const { blocks } = abilitiesOf(model);
  return sum(
    (blocks ? model.getSubmodule(blocks) : model).parameters().map((parameter) => parameter.numel()),
  );
}

/** True for a text model that a tiny student would be far faster than. */
export function isLargeText({ model, text }: Pick<Workload, 'model' | 'text'>): boolean {
  return text !== undefined && multipliedWeights(model) >= FEWEST_WEIGHTS_OF_LARGE;
}

/** True if most tokens are in texts of several sentences, and the model answers for each text as a whole. */
export function hasLongTexts({ model, text }: Pick<Workload, 'model' | 'text'>): boolean {
  if (!text || !abilitiesOf(model).skipsPadding) return false;
  const lengths = text.sequences.map(({ ids }) => ids.length);
  return sum(lengths.filter((length) => length > 1.5 * LONG_TEXT)) > sum(lengths) / 2;
}

/** The seconds for each unit of work, once the model is warm. */
export async function paceOn<Model>(set: EvaluationSet<Model>, model: Model): Promise<number> {
  await set.answerOne(model, 0);
  const start = performance.now();
  let work = 0;
  do {
    await set.answerAll(model);
    work += set.work;
  } while (performance.now() - start < 100);
  return (performance.now() - start) / 1000 / work;
}

/** How many variants each of `size` examples gets. `inTime` examples would take the original all the time. */
export function variantCount(size: number, inTime: number): number {
  // Candidates are several times as fast as the original, which answers once.
  const total = Math.min(VARIANTS.inAll, 4 * TIME_SHARES.more * inTime);
  return Math.min(VARIANTS.each, Math.max(0, Math.floor(total / size) - 1));
}

/** Refuses data that is too small to say anything by. */
export function checkEnough(source: string, available: number): void {
  if (available >= FEWEST_EXAMPLES) return;
  throw new InputError(
    `${source} has ${counted(available, 'usable example')}, too few to tell whether a model keeps its accuracy. Give a few hundred or more.`,
  );
}

/** The most examples that one set has time for. */
export function affordableSize(inTime: number): number {
  const usual = Math.min(SET_SIZES.usual, TIME_SHARES.usual * inTime);
  return Math.floor(Math.min(SET_SIZES.most, Math.max(SET_SIZES.least, usual, TIME_SHARES.more * inTime)));
}

/** The most examples that the data can spare for one set. */
export function spareSize(available: number, isHeldOut: boolean): number {
  const ofData = Math.max(HELD_OUT_SHARE * available, Math.min(SET_SIZES.usual, available / 4));
  return Math.floor(isHeldOut ? ofData : available / 2);
}
