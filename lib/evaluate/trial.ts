// What `evaluate` makes of some models and their data, whatever the task.
import { InputError } from '../common/errors.js';
import { quickUniform } from '../common/numbers.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import { describeLists } from '../nn/class-names.js';
import { type Config, labelsOf } from '../runtime/format/config.js';
import type { Use } from '../tasks/task.js';

const SEED = 42;

/** Some models, ready to be scored on one set. The first is the one that any other is compared with. */
export interface Trial<Model = unknown> {
  task: string;
  use?: Use;
  metric: string;
  hasLabels: boolean;
  /** The metric is the inverse of what is scored, since less of it is better. */
  isInverse?: boolean;
  models: Model[];
  set: EvaluationSet<Model>;
  notes: string[];
}

/** At most so many, drawn at random and left in their order. */
export function atMost<Item>(items: readonly Item[], count: number = Infinity): Item[] {
  const uniform = quickUniform(SEED);
  const lots = items.map(uniform);
  const highest = lots.toSorted((a, b) => a - b).at(count) ?? Infinity;
  return items.filter((_, at) => lots[at] < highest);
}

/** Two classifiers can be compared only if they have the same classes, in any order. */
export function checkSameClasses(configs: readonly Config[]): void {
  const [other, own = other] = configs.map(labelsOf);
  if (own.length === other.length && own.every((name) => other.includes(name))) return;
  const lists = describeLists({ 'the model': own, 'the other': other });
  throw new InputError(
    `The two models have different classes.${lists}\nGive them the same names in config.json.`,
  );
}
