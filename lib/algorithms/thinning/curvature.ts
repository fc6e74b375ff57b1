// How much a model's outputs move when a layer's do, as two small matrices for each layer (Martens and Grosse, 2015).
import { getOrAdd, isPlainObject, present, toList } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Conv1d, Conv2d } from '../../nn/convolution.js';
import { intercept } from '../../nn/hooks.js';
import { type Inputs, runModel } from '../../nn/inputs.js';
import { Linear } from '../../nn/linear.js';
import { inEvalMode, type Module } from '../../nn/module.js';
import type { Dims } from '../../tensor/arithmetic.js';
import { randn, randperm, zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { discarding, tensorsIn, tidy, withGrad } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import type { Reader } from './units.js';

/** A convolution sees far more patches than its statistics need. */
const MOST_ROWS = 4096;
/** Rows that the outputs hardly depend on still count this much, against 1 for an average one. */
const LEAST_WEIGHT = 0.1;
/** A temperature, so that not only the most doubtful tokens count. */
const SOFTENING = 1.5;

/** Runs products in a lower precision, or as they are. */
export type Autocast = <Result>(work: () => Result) => Result;

/** Changing the layer's weight by `D` moves the outputs by about `trace(D inputs D' gradients)`, squared and summed. */
export interface Curvature {
  /** The inputs' covariance; or, with no bias to take up their mean, their second moment. */
  inputs: Tensor;
  mean: Tensor;
  gradients: Tensor;
}

/** What the model's user reads: not the hidden states that some return beside it. */
export function resultsIn(outputs: unknown): Tensor[] {
  const { last_hidden_state: states, ...others } = isPlainObject(outputs)
    ? outputs
    : { outputs, last_hidden_state: undefined };
  const results = tensorsIn(others).filter(({ dtype }) => isFloat(dtype));
  return results.length > 0 ? results : tensorsIn(states);
}

/**
 * A random gradient for a result. Most tokens' classes are beyond doubt, and their logits may move far, so there it
 * has the covariance of the softmax's Fisher information, `diag(p) - p p'`.
 */
function shakeFor(model: Module, result: Tensor): Tensor {
  const noise = randn(result.shape).to(result.device);
  const task = abilitiesOf(model).encoder?.task;
  if (task !== 'token-classification' && task !== 'question-answering') return noise;
  const probabilities = result.detach().to('float32').div(SOFTENING).softmax(-1);
  const scaled = noise.mul(probabilities.sqrt());
  return scaled.sub(probabilities.mul(scaled.sum(-1, { keepdim: true })));
}

/** `[items, a patch's values, patches]`. A sequence is an image of one line. */
function patchesOf({ geometry, weight }: Conv1d | Conv2d, input: Tensor): Tensor {
  const pairOf = (given: Dims, neutral: number): number[] => {
    const sizes = toList(given);
    return [weight.ndim === 3 ? neutral : sizes[0], sizes[sizes.length - 1]];
  };
  const kernel = pairOf(weight.shape.slice(2), 1);
  const dilation = pairOf(geometry.dilation ?? 1, 1);
  const { padding = 0 } = geometry;
  const margins =
    typeof padding === 'string'
      ? kernel.map((size, axis) => (padding === 'same' ? dilation[axis] * (size - 1) : 0))
      : pairOf(padding, 0).map((side) => 2 * side);
  const sides = margins.toReversed().flatMap((both) => [Math.floor(both / 2), Math.ceil(both / 2)]);
  const padded = call('constant_pad_nd', weight.ndim === 3 ? input.unsqueeze(2) : input, sides);
  return call('im2col', padded, kernel, dilation, [0, 0], pairOf(geometry.stride ?? 1, 1));
}

/** A row for each product that the layer makes, of its inputs and of its outputs' gradients. */
function rowsOf(layer: Reader, input: Tensor, gradient: Tensor): Tensor[] {
  if (layer instanceof Linear) return [input, gradient].map((values) => values.reshape(-1, values.size(-1)));
  return [patchesOf(layer, input), gradient.flatten(2)].map((values) => values.transpose(1, 2).flatten(0, 1));
}

/** Sums over batches. Inputs are taken about the first batch's mean, so that a low precision does. */
class Sums {
  weight: number = 0;
  origin: Tensor | undefined;
  private readonly totals = new Map<string, Tensor>();

  add(name: string, values: Tensor): void {
    getOrAdd(this.totals, name, () => zerosLike(values, { dtype: 'float32' }).keep()).add_(values);
  }

  get(name: string): Tensor {
    return present(this.totals.get(name));
  }

  dispose(): void {
    for (const total of this.totals.values()) total.dispose();
  }
}

/** One call of a watched module. The gradient of `probe` is that of its output. */
interface Visit {
  name: string;
  input: Tensor;
  output: Tensor;
  probe: Tensor;
}

/** Gathers the curvature of some layers, and the harm of leaving out some blocks, a batch at a time. */
export class CurvatureSurvey {
  private readonly sums = new Map<string, Sums>();
  private readonly skipping = new Map<string, number>();

  constructor(
    private readonly model: Module,
    private readonly readers: readonly string[],
    private readonly blocks: readonly string[] = [],
    private readonly autocast: Autocast = (work) => work(),
  ) {}

  /** Sends random gradients back from the outputs, and to no parameter. */
  private visitsOn(inputs: Inputs): Visit[] {
    const { model } = this;
    const visits: Visit[] = [];
    const hooks = [...this.readers, ...this.blocks].map((name) =>
      intercept(model.getSubmodule(name), 'after', (_, given, next) => {
        const output = asTensor(next(...given));
        const probe = zerosLike(output).keep();
        probe.requiresGrad = true;
        visits.push({
          name,
          input: asTensor(given[0]).detach().keep(),
          output: output.detach().keep(),
          probe,
        });
        return output.add(probe);
      }),
    );
    const trained = model.parameters().filter(({ requiresGrad }) => requiresGrad);
    for (const parameter of trained) parameter.requiresGrad = false;
    try {
      withGrad(() => {
        const results = resultsIn(this.autocast(() => inEvalMode(model, () => runModel(model, inputs))));
        const shaken = results.map((result) => result.mul(shakeFor(model, result)).sum());
        shaken.reduce((a, b) => a.add(b)).backward();
      });
    } finally {
      for (const parameter of trained) parameter.requiresGrad = true;
      for (const hook of hooks) hook.remove();
    }
    return visits;
  }

  private addReader({ name, input }: Visit, gradient: Tensor): void {
    const layer = this.model.getSubmodule(name) as Reader;
    const all = rowsOf(layer, input, gradient);
    const count = all[0].size(0);
    const drawn = count > MOST_ROWS ? randperm(count).slice(0, 0, MOST_ROWS).to(input.device) : undefined;
    const [x, g] = all.map((rows) => (drawn ? rows.indexSelect(0, drawn) : rows).to('float32'));
    const sizes = g.square().sum(1, { keepdim: true }).sqrt();
    const weights = sizes.div(sizes.mean().clamp(1e-30)).add(LEAST_WEIGHT);
    const sums = getOrAdd(this.sums, name, () => new Sums());
    sums.origin ??= (
      layer.bias ? x.mul(weights).sum(0).div(weights.sum()) : zerosLike(x.select(0, 0))
    ).keep();
    const centred = x.sub(sums.origin);
    const gram = (rows: Tensor): Tensor => this.autocast(() => rows.t().matmul(rows));
    sums.weight += weights.sum().item();
    sums.add('first', centred.mul(weights).sum(0));
    sums.add('second', gram(centred.mul(weights.sqrt())));
    sums.add('gradients', gram(g).mul(count / x.size(0)));
  }

  private addBlock({ name, input, output }: Visit, gradient: Tensor): void {
    const change = output.sub(input).mul(gradient).to('float32').flatten(1).sum(1);
    this.skipping.set(name, this.harmOfSkipping(name) + change.square().sum().item());
  }

  add(inputs: Inputs): void {
    discarding(() => {
      for (const visit of this.visitsOn(inputs)) {
        const { name, input, output, probe } = visit;
        discarding(() => {
          const gradient = probe.grad ?? zerosLike(probe);
          if (this.blocks.includes(name)) this.addBlock(visit, gradient);
          else this.addReader(visit, gradient);
        });
        for (const kept of [input, output, probe]) kept.dispose();
      }
    });
  }

  /** In the caller's scope. */
  curvatureOf(reader: string): Curvature {
    const sums = present(this.sums.get(reader));
    const layer = this.model.getSubmodule(reader) as Reader;
    return tidy(() => {
      const shift = sums.get('first').mul(layer.bias ? 1 / sums.weight : 0);
      const inputs = sums
        .get('second')
        .div(sums.weight)
        .sub(call('outer', shift, shift));
      return { inputs, mean: shift.add(present(sums.origin)), gradients: sums.get('gradients').clone() };
    });
  }

  /** On the scale of a `Curvature`. */
  harmOfSkipping(block: string): number {
    return this.skipping.get(block) ?? 0;
  }

  dispose(): void {
    for (const sums of this.sums.values()) sums.dispose();
  }
}
