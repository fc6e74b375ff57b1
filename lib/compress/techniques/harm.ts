// How much a change to one layer moves a model's results.
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { sum } from '../../common/numbers.js';
import { intercept } from '../../nn/hooks.js';
import { runModel } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { untracked } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import type { Workload } from '../data/workload.js';

/** A layer's weight, by the layer's name. */
export const weightOf = (model: Module, layer: string): Tensor =>
  asTensor(Reflect.get(model.getSubmodule(layer), 'weight'));

/** Makes a function that says how far the results move, on the sample, when one layer has other weights or inputs. */
export function harmMeter(
  model: Module,
  workload: Workload,
): (layer: string, weight: (own: Tensor) => Tensor, input?: (own: Tensor) => Tensor) => number {
  const results = (): Tensor[] => resultsIn(runModel(model, workload.sample));
  const before = untracked(results);
  return (layer, changeWeight, changeInput = (own) => own) =>
    untracked(() => {
      const weight = weightOf(model, layer);
      const own = weight.clone();
      const hook = intercept(model.getSubmodule(layer), 'before', (_, [input], next) =>
        next(changeInput(asTensor(input))),
      );
      weight.copy_(changeWeight(own));
      const harm = sum(results().map((result, at) => result.sub(before[at]).square().sum().item()));
      weight.copy_(own);
      hook.remove();
      return harm;
    });
}
