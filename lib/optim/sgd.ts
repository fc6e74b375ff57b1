import { InputError } from '../common/errors.js';
import type { Tensor } from '../tensor/tensor.js';
import { Optimizer, type OptimizerOptions, type Params, type ParamState } from './optimizer.js';

/** The velocity is `momentum * velocity + (1 - dampening) * gradient`. */
export interface SGDOptions extends OptimizerOptions {
  momentum: number;
  dampening: number;
  nesterov: boolean;
}

/** Stochastic gradient descent, with PyTorch's form of momentum. `lr` 0.001; the rest is off. */
export class SGD extends Optimizer<SGDOptions> {
  constructor(params: Params<SGDOptions>, options: Partial<SGDOptions> = {}) {
    super(params, options, { lr: 1e-3, momentum: 0, dampening: 0, weightDecay: 0, nesterov: false });
  }

  protected override check({ nesterov, momentum, dampening }: SGDOptions): void {
    if (nesterov && (momentum === 0 || dampening !== 0)) {
      throw new InputError('Nesterov needs a momentum above 0 and no dampening.');
    }
  }

  protected update(param: Tensor, grad: Tensor, state: ParamState, options: SGDOptions): void {
    const { lr, momentum, dampening, weightDecay, nesterov } = options;
    let direction = weightDecay === 0 ? grad : grad.add(param, { alpha: weightDecay });
    if (momentum !== 0) {
      const share = state.momentum_buffer === undefined ? 1 : 1 - dampening;
      const velocity = this.slot(state, 'momentum_buffer', param)
        .mul_(momentum)
        .add_(direction, { alpha: share });
      direction = nesterov ? direction.add(velocity, { alpha: momentum }) : velocity;
    }
    param.sub_(direction, { alpha: lr });
  }
}
