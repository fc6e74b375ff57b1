// AutoRound (Cheng et al., 2024): learns which way to round each weight, and how far to shrink each range, so that a block's output changes least.
import { range, uniformStream } from '../../common/numbers.js';
import { mapValues, present } from '../../common/objects.js';
import { intercept } from '../../nn/hooks.js';
import { withMembers } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { onesLike, zerosLike } from '../../tensor/create.js';
import { discarding, untracked, withGrad } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { levelsOf } from '../quantization/args.js';
import type { FakeQuantize } from '../quantization/fake-quantize.js';
import type { Range } from '../quantization/qparams.js';
import type { Block } from './block.js';
import { gridOf } from './compensation.js';
import type { Weighted } from './mappings.js';

/** A tensor that is learned, and its bounds. */
interface Knob {
  value: Parameter;
  low: number;
  high: number;
}

/** Rounds, and lets the gradient through. */
const roundThrough = (x: Tensor): Tensor => x.add(x.detach().round().sub(x.detach()));

/** One layer's rounding. The grids of llama.cpp's formats stay as they were fitted. */
class Rounding {
  readonly knobs: Knob[];
  private readonly quantizer: FakeQuantize;
  private readonly weight: Tensor;

  constructor(readonly layer: Weighted) {
    this.quantizer = present(layer.weight_fake_quant);
    this.weight = layer.weight.detach();
    const shrinks = this.quantizer.args.ggmlType
      ? []
      : range(2).map(() => ({ value: new Parameter(onesLike(this.quantizer.min_val)), low: 0, high: 1 }));
    this.knobs = [{ value: new Parameter(zerosLike(this.weight)), low: -0.5, high: 0.5 }, ...shrinks];
  }

  private get nudges(): Tensor {
    return this.knobs[0].value;
  }

  private shrunkRange(): Range {
    const { min_val: min, max_val: max } = this.quantizer;
    return { min: min.clamp(null, 0).mul(this.knobs[1].value), max: max.clamp(0).mul(this.knobs[2].value) };
  }

  private onFixedGrid(): Tensor {
    const { scale, zeroPoint = 0, offset = 0, levels } = untracked(() => gridOf(this.quantizer, this.weight));
    const level = roundThrough(this.weight.sub(offset).div(scale).add(this.nudges)).add(zeroPoint);
    return level.clamp(levels.qmin, levels.qmax).sub(zeroPoint).mul(scale).add(offset);
  }

  /** The weight as the knobs now round it. Its zeros stay. */
  rounded(): Tensor {
    if (this.knobs.length === 1) return this.onFixedGrid();
    const { qmin, qmax } = levelsOf(this.quantizer.args);
    const { min, max } = mapValues({ ...this.shrunkRange() }, (bound) => bound.reshape(-1, 1));
    const span = this.quantizer.args.symmetric ? min.neg().maximum(max).mul(2) : max.sub(min);
    const scale = span.div(qmax - qmin).clamp(1e-12);
    const zeroPoint = this.quantizer.args.symmetric ? 0 : roundThrough(min.div(scale).neg().add(qmin));
    const [slices, nudges] = [this.weight, this.nudges].map((values) => values.reshape(scale.size(0), -1));
    const level = roundThrough(slices.div(scale).add(nudges)).add(zeroPoint);
    return level.clamp(qmin, qmax).sub(zeroPoint).mul(scale).reshape(this.weight.shape);
  }

  /** Gives the quantizer the learned ranges, and the layer the rounded weight. */
  adopt(): void {
    if (this.knobs.length > 1) this.quantizer.adoptRange(this.shrunkRange());
    this.weight.copy_(this.onFixedGrid());
  }
}

/** Moves each knob by `rate` against the sign of its gradient. */
function descend(knobs: Knob[], rate: number): void {
  for (const { value, low, high } of knobs) {
    const { grad } = value;
    if (grad) discarding(() => value.copy_(value.sub(grad.sign(), { alpha: rate }).clamp(low, high)));
    value.grad = null;
  }
}

/** Rounds these layers, whose scales have been found, in place. The rate falls from `learningRate` to 0. */
export function tuneRounding(block: Block, layers: Weighted[], steps: number, learningRate: number): void {
  const targets = range(block.batchCount).map((batch) => untracked(() => asTensor(block.run(batch))));
  const trained = block.modules
    .flatMap(([, module]) => module.parameters({ recurse: false }))
    .filter(({ requiresGrad }) => requiresGrad);
  const roundings = layers.map((layer) => new Rounding(layer));
  const knobs = roundings.flatMap((rounding) => rounding.knobs);
  const hooks = roundings.map((rounding) =>
    intercept(rounding.layer, 'replace', (layer, inputs, next) =>
      withMembers(layer, { weight: rounding.rounded() }, () => next(...inputs)),
    ),
  );
  const uniform = uniformStream(steps, block.batchCount);
  for (const parameter of trained) parameter.requiresGrad = false;
  try {
    for (const step of range(steps)) {
      const batch = Math.floor(uniform() * block.batchCount);
      discarding(() =>
        withGrad(() => asTensor(block.run(batch)).sub(targets[batch]).square().mean().backward()),
      );
      descend(knobs, learningRate * (1 - step / steps));
    }
  } finally {
    for (const hook of hooks) hook.remove();
    for (const parameter of trained) parameter.requiresGrad = true;
  }
  for (const rounding of roundings) discarding(() => rounding.adopt());
  block.forgetResults();
}
