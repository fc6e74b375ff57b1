// Fits a classifier's scores to how often it is right, and sets when it is unsure.
import { argmax, range } from '../common/numbers.js';
import type { Certainty } from '../runtime/tasks/certainty.js';
import { untracked } from '../tensor/scope.js';
import { numbersOf, type Tensor } from '../tensor/tensor.js';
import { labelLoss } from './heads.js';
import type { Plan } from './plan.js';

const TEMPERATURES = range(121).map((step) => 2 ** (step / 12 - 6));
/**
 * So much of the input that belongs to a class is taken for unlike all of them. Held-out rows have helped to choose the
 * model, and so look more usual than new ones; in cross-validation a model has fewer rows, and they look less so.
 */
export const strangeShareFor = ({ final }: Plan): number => (final ? 0.055 : 0.075);
/** For one class of many, a score must be above a half; for one of two, or a yes or a no, it must be above 0.6. */
const leastScoreAmong = (choices: number): number => 0.5 + 0.2 / choices;

/** Logits for examples that their model was not trained on, with those examples' targets. */
export interface Trial {
  logits: Tensor;
  targets: Tensor;
  hasLabelSets: boolean;
}

/** The temperature at which the labels are likeliest, and the loss at it. */
export function bestTemperature({ logits, targets, hasLabelSets }: Trial): {
  temperature: number;
  loss: number;
} {
  // As if one more row had been wrong, so that a few rows that are all right do not make it certain (Platt, 1999).
  const doubt = 1 / (targets.size(0) + 2);
  const losses = untracked(() => {
    const softened = targets.mul(1 - doubt).add(doubt / targets.size(1));
    return TEMPERATURES.map((temperature) =>
      labelLoss(logits.div(temperature), softened, hasLabelSets).item(),
    );
  });
  const best = argmax(losses.map((loss) => -loss));
  return { temperature: TEMPERATURES[best], loss: losses[best] };
}

/** `logits` are for input that belongs to the classes. Without `targets`, scores stay as they are. */
export function certaintyFor(
  logits: Tensor | undefined,
  targets: Tensor | undefined,
  classes: number,
  hasLabelSets: boolean,
  strangeShare: number,
): Certainty {
  const temperature = logits && targets ? bestTemperature({ logits, targets, hasLabelSets }).temperature : 1;
  const certainty = { temperature, least_score: leastScoreAmong(hasLabelSets ? 2 : classes) };
  // Where no class need hold, low logits are an answer too.
  if (!logits || hasLabelSets) return certainty;
  const highest = untracked(() => numbersOf(logits.amax(1))).sort((a, b) => a - b);
  return { ...certainty, least_logit: highest[Math.floor(strangeShare * highest.length)] };
}
