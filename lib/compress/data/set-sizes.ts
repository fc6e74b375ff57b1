import { InputError } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import { counted } from '../../data/summary.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';

/** With fewer examples in all, nothing could be said of a model. */
const FEWEST_EXAMPLES = 20;
const SET_SIZES = { least: 300, most: 2000 };
const VARIANTS = { each: 11, inAll: 5000 };
/** Of the data, for each of the two evaluation sets. */
const HELD_OUT_SHARE = 0.1;
/** Multiplications a second that any CPU manages, and the share of the time that one evaluation set of the original may take. */
const SLOW_RATE = 5e10;
const EVALUATION_SHARE = 0.02;

/** The weights that are multiplied with each token or item. */
export function multipliedWeights(model: Module): number {
  const { blocks } = abilitiesOf(model);
  return sum(
    (blocks ? model.getSubmodule(blocks) : model).parameters().map((parameter) => parameter.numel()),
  );
}

const affordable = (seconds: number, workPerExample: number): number =>
  Math.floor((EVALUATION_SHARE * seconds * SLOW_RATE) / workPerExample);

/** How many variants each of `size` examples gets. Candidates are several times as fast as the original, which answers once. */
export function variantCount(size: number, seconds: number, workPerExample: number): number {
  const total = Math.min(VARIANTS.inAll, 4 * affordable(seconds, workPerExample));
  return Math.min(VARIANTS.each, Math.max(0, Math.floor(total / size) - 1));
}

/** How many examples each of the two evaluation sets gets, of those `available`. */
export function evaluationSize(
  source: string,
  available: number,
  isHeldOut: boolean,
  seconds: number,
  workPerExample: number,
): number {
  if (available < FEWEST_EXAMPLES) {
    throw new InputError(
      `${source} has ${counted(available, 'usable example')}, too few to tell whether a model keeps its accuracy. Give a few hundred or more.`,
    );
  }
  const most = Math.min(SET_SIZES.most, Math.max(SET_SIZES.least, affordable(seconds, workPerExample)));
  const ofData = Math.max(HELD_OUT_SHARE * available, Math.min(SET_SIZES.least, available / 4));
  return Math.min(most, Math.floor(isHeldOut ? ofData : available / 2));
}
