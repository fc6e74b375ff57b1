import { call } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';
import { Optimizer, type OptimizerOptions, type Params, type ParamState } from './optimizer.js';

/** `alpha` is the running mean's decay. `centered` divides by the deviation instead. */
export interface RMSpropOptions extends OptimizerOptions {
  alpha: number;
  eps: number;
  momentum: number;
  centered: boolean;
}

/** Divides the gradient by its running root mean square. `lr` 0.01, `alpha` 0.99, `eps` 1e-8. */
export class RMSprop extends Optimizer<RMSpropOptions> {
  constructor(params: Params<RMSpropOptions>, options: Partial<RMSpropOptions> = {}) {
    super(params, options, {
      lr: 0.01,
      alpha: 0.99,
      eps: 1e-8,
      weightDecay: 0,
      momentum: 0,
      centered: false,
    });
  }

  protected update(param: Tensor, grad: Tensor, state: ParamState, options: RMSpropOptions): void {
    const { lr, alpha, eps, weightDecay, momentum, centered } = options;
    const g = weightDecay === 0 ? grad : grad.add(param, { alpha: weightDecay });
    let variance = call('addcmul_', this.slot(state, 'square_avg', param).mul_(alpha), g, g, 1 - alpha);
    if (centered) {
      variance = variance.sub(
        this.slot(state, 'grad_avg', param)
          .lerp_(g, 1 - alpha)
          .square(),
      );
    }
    let direction = g.div(variance.sqrt().add_(eps));
    if (momentum !== 0) direction = this.slot(state, 'momentum_buffer', param).mul_(momentum).add_(direction);
    param.sub_(direction, { alpha: lr });
  }
}
