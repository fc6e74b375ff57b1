// Fits each layer of a changed model, in the order that they run, to what it gave before the change.
import { intercept } from '../../nn/hooks.js';
import { type Inputs, runModel } from '../../nn/inputs.js';
import { Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { LayerNorm, RMSNorm } from '../../nn/normalization.js';
import { call } from '../../tensor/dispatch.js';
import { discarding } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { damped } from './saliency.js';

/** As a share of the inputs' mean variance: always, and for each input that there is to a row of data. */
const DAMPING = { least: 0.002, perInputToRow: 0.15 };

/** A layer to fit. */
export interface RefittedLayer {
  name: string;
  /** The module whose input its output is added to. It then makes up for that input's error too. */
  addsToInputOf?: string;
  /** Those of its former outputs that it still has, if not all. */
  keptOutputs?: Tensor;
}

/** A padded batch. `real` lists the tokens that are no padding, among `tokenCount`. */
export interface RefitBatch {
  inputs: Inputs;
  real: Tensor;
  tokenCount: number;
}

/** Ridge regression towards the weights that it has. */
export function fitLinear(layer: Linear, inputs: Tensor, wanted: Tensor): void {
  const { weight, bias } = layer;
  const errors = wanted.sub(call('linear', inputs, weight, bias));
  const centred = bias ? inputs.sub(inputs.mean(0)) : inputs;
  const damping = DAMPING.least + (DAMPING.perInputToRow * inputs.size(1)) / inputs.size(0);
  const { factor } = damped(centred.t().matmul(centred), damping);
  const change = call('cholesky_solve', centred.t().matmul(errors), factor);
  weight.add_(change.t());
  bias?.add_(errors.mean(0).sub(inputs.mean(0).matmul(change)));
}

/** A line for each feature. */
function fitNorm(layer: LayerNorm | RMSNorm, normalize: () => Tensor, wanted: Tensor): void {
  const bias = layer instanceof LayerNorm ? layer.bias : null;
  layer.weight?.fill_(1);
  bias?.zero_();
  const plain = normalize();
  const centred = bias ? plain.sub(plain.mean(0)) : plain;
  const slopes = centred.mul(wanted).sum(0).div(centred.square().sum(0).clamp(1e-12));
  layer.weight?.copy_(slopes);
  bias?.copy_(wanted.mean(0).sub(plain.mean(0).mul(slopes)));
}

/** Runs the model once, and lets `see` do something just before each of these layers runs. */
function visit(
  model: Module,
  layers: readonly RefittedLayer[],
  inputs: Inputs,
  see: (layer: RefittedLayer, input: Tensor, run: () => Tensor, residual: Tensor | undefined) => void,
): void {
  const residuals = new Map<string, Tensor>();
  const sources = new Set(layers.flatMap(({ addsToInputOf }) => addsToInputOf ?? []));
  const hooks = [
    ...[...sources].map((name) =>
      intercept(model.getSubmodule(name), 'trace', (_, given, next) => {
        residuals.set(name, asTensor(given[0]));
        return next(...given);
      }),
    ),
    ...layers.map((layer) =>
      intercept(model.getSubmodule(layer.name), 'before', (_, given, next) => {
        const run = (): Tensor => asTensor(next(...given));
        discarding(() => see(layer, asTensor(given[0]), run, residuals.get(layer.addsToInputOf ?? '')));
        return run();
      }),
    ),
  ];
  try {
    discarding(() => runModel(model, inputs));
  } finally {
    for (const hook of hooks) hook.remove();
  }
}

/** `before` is the model as it was, and has all of `layers` under the same names. */
export function refit(
  model: Module,
  before: Module,
  layers: readonly RefittedLayer[],
  { inputs, real, tokenCount }: RefitBatch,
): void {
  const rowsOf = (values: Tensor): Tensor => {
    const rows = values.reshape(-1, values.size(-1));
    return rows.size(0) === tokenCount ? rows.indexSelect(0, real) : rows;
  };
  const targets = new Map<string, Tensor>();
  visit(before, layers, inputs, ({ name, keptOutputs }, _input, run, residual) => {
    const all = rowsOf(residual ? run().add(residual) : run());
    targets.set(name, (keptOutputs ? all.indexSelect(1, keptOutputs) : all).clone().keep());
  });
  visit(model, layers, inputs, ({ name }, input, run, residual) => {
    const layer = model.getSubmodule(name);
    const target = targets.get(name);
    if (!target) return;
    if (layer instanceof Linear) {
      fitLinear(layer, rowsOf(input), residual ? target.sub(rowsOf(residual)) : target);
    } else if (layer instanceof LayerNorm || layer instanceof RMSNorm) {
      fitNorm(layer, () => rowsOf(run()), target);
    }
    targets.delete(name);
    target.dispose();
  });
}
