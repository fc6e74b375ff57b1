// Activation sparsity (Kurtz et al., 2020): its measure, and the penalties that raise it.
import { InputError } from '../../common/errors.js';
import { checkOptions, mapValues } from '../../common/objects.js';
import { hasClass, isMatch } from '../../match/modules.js';
import { type Inputs, runModel } from '../../nn/inputs.js';
import { checkModule, inEvalMode, type Module } from '../../nn/module.js';
import { Taps } from '../../nn/taps.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { countZeros } from './masks.js';

/** Penalties on activations, by their names in recipes. */
export const ACTIVATION_PENALTIES = {
  l1: (x: Tensor): Tensor => x.abs().sum(),
  l2: (x: Tensor): Tensor => x.square().sum(),
  relu: (x: Tensor): Tensor => x.relu().sum(),
  /** Square Hoyer, which does not change with scale. */
  hs: (x: Tensor): Tensor => x.abs().sum().square().div(x.square().sum().clamp(1e-12)),
};

/** The share of zeros in each layer's output over these batches; by default in every ReLU's. */
export function activationSparsity(
  model: Module,
  batches: Iterable<Inputs>,
  options: { layers?: string | readonly string[] } = {},
): Record<string, number> {
  checkModule(model);
  checkOptions('activationSparsity', options, ['layers']);
  const { layers } = options;
  const named = model
    .namedModules()
    .filter(([name, module]) =>
      layers ? isMatch(name, module, layers) : hasClass(module, /^(FAT)?ReLU6?$/),
    );
  if (named.length === 0) throw new InputError('No layer of the model matches. Name modules in `layers`.');
  const taps = new Taps(
    model,
    named.map(([, module]) => module),
    'output',
  );
  const counts: Record<string, { zeros: number; all: number }> = {};
  try {
    for (const inputs of batches) {
      untracked(() => {
        inEvalMode(model, () => runModel(model, inputs));
        taps.take().forEach((outputs, index) => {
          for (const output of outputs) {
            const [name] = named[index];
            counts[name] ??= { zeros: 0, all: 0 };
            const count = counts[name];
            count.zeros += countZeros(output);
            count.all += output.numel();
          }
        });
      });
    }
  } finally {
    taps.remove();
  }
  return mapValues(counts, ({ zeros, all }) => zeros / all);
}
