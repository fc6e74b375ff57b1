// The table of words as codes of one bit a value, or else of two. The words that the data uses most stay finer.
import {
  canHaveTableOf,
  type DynamicQuantization,
  dynamicQuantizationOf,
  roundTable,
  stateQuantization,
  wordTableOf,
} from '../../algorithms/quantization/dynamic.js';
import { keptFeaturesOf } from '../../algorithms/thinning/hidden-size.js';
import { present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { discarding } from '../../tensor/scope.js';
import type { Technique } from './technique.js';

/** Rounds the original's table in place of the student's, which is rounded already, so that errors do not add up. */
export function roundTableAnew(
  student: Module,
  original: Module,
  quantization: DynamicQuantization,
  commonWords: readonly number[],
): void {
  discarding(() => {
    const kept = keptFeaturesOf(student, original);
    const words = wordTableOf(student).copy_(
      kept ? wordTableOf(original).indexSelect(1, kept) : wordTableOf(original),
    );
    // The student's positions hold the words' mean since its first rounding.
    if (hasPositions(student)) words.sub_(words.mean(0));
    roundTable(words, quantization.table_bits, commonWords);
  });
  stateQuantization(student, quantization);
}

function hasPositions(model: Module): boolean {
  const name = abilitiesOf(model).tables?.positions;
  return model.namedModules().some(([own]) => own === name);
}

/** Product quantization. */
export const CODED_TABLE: Technique = {
  name: 'a coded table',
  stage: 'at once',
  isWeighed: true,
  appliesTo: ({ model }) =>
    [2, 4].includes(dynamicQuantizationOf(model)?.table_bits ?? 8) && canHaveTableOf(model, 1),
  propose({ model: own }, { workload, missed }) {
    const stated = present(dynamicQuantizationOf(own));
    const bits = ([1, 2] as const).filter((fewer) => fewer < stated.table_bits).at(missed.length);
    if (bits === undefined) return undefined;
    const quantization = { ...stated, table_bits: bits };
    const model = own.clone();
    roundTableAnew(model, workload.model, quantization, present(workload.text).words.common(false));
    return { model, move: { quantization, codesTable: true } };
  },
  describe: () => [],
  recipeOf: () => [],
};
