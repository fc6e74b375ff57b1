// How much the original's results depend on each token of its vocabulary.
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { present } from '../../common/objects.js';
import { blocksOf } from '../../models/encoders/blocks.js';
import { intercept } from '../../nn/hooks.js';
import { runModel } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { randn, tensor, zerosLike } from '../../tensor/create.js';
import { discarding, tidy, withGrad } from '../../tensor/scope.js';
import { asTensor, numbersOf, type Tensor } from '../../tensor/tensor.js';
import { LONG_TEXT } from '../data/set-sizes.js';
import type { Sequence } from '../data/text-batches.js';
import type { Workload } from '../data/workload.js';

/** A larger model looks at fewer. */
const LOOKED_AT = { tokens: 12_000, seconds: 6 };
/** A token counts as if it had been seen so many more times, with an average importance. */
const PRIOR_SIGHTINGS = 3;

/** For each token, the squared gradient of the results along a random direction, as a multiple of their mean. */
function sensitivitiesIn(model: Module, { ids, types }: Sequence): number[] {
  let probe: Tensor | undefined;
  const hook = intercept(
    model.getSubmodule(blocksOf(model)[0].name),
    'before',
    (_, [given, ...rest], next) => {
      probe = zerosLike(asTensor(given)).keep();
      probe.requiresGrad = true;
      return next(asTensor(given).add(probe), ...rest);
    },
  );
  try {
    return tidy(() => {
      const [input_ids, token_type_ids] = [ids, types].map((row) => tensor([[...row]], { dtype: 'int64' }));
      withGrad(() => {
        const [result] = resultsIn(runModel(model, { input_ids, token_type_ids }));
        result.mul(randn(result.shape)).sum().backward();
      });
      const squares = present(probe?.grad).square().sum(2).flatten();
      return numbersOf(squares.div(squares.mean().clamp(1e-30)));
    });
  } finally {
    hook.remove();
    probe?.dispose();
  }
}

/** By id. An average token has 1. */
export function tokenImportance({ model, text }: Workload): Float64Array {
  const { sequences, words } = present(text);
  const totals = new Float64Array(words.counts.length).fill(PRIOR_SIGHTINGS);
  const sightings = totals.slice();
  const trained = model.parameters().filter(({ requiresGrad }) => requiresGrad);
  for (const parameter of trained) parameter.requiresGrad = false;
  const deadline = performance.now() + 1000 * LOOKED_AT.seconds;
  let seen = 0;
  for (const sequence of sequences.filter(({ ids }) => ids.length > LONG_TEXT)) {
    if (seen > LOOKED_AT.tokens || performance.now() > deadline) break;
    discarding(() => {
      for (const [at, sensitivity] of sensitivitiesIn(model, sequence).entries()) {
        totals[sequence.ids[at]] += sensitivity;
        sightings[sequence.ids[at]]++;
      }
    });
    seen += sequence.ids.length;
  }
  for (const parameter of trained) parameter.requiresGrad = true;
  return totals.map((total, id) => total / sightings[id]);
}
