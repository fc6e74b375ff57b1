import { invoke } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';
import { countStep, Optimizer, type OptimizerOptions, type Params, type ParamState } from './optimizer.js';

/** The options of `GRDA`. */
export interface GRDAOptions extends OptimizerOptions {
  /** The threshold's scale. Up to 0.005; larger is sparser, and 0 is plain SGD. */
  c: number;
  /** The threshold's growth with the step count. Try 0.501, 0.51 or 0.55; larger is sparser. */
  mu: number;
}

/**
 * Generalized regularized dual averaging (Chao, Wang, Xing and Cheng, NeurIPS 2020), which prunes
 * while it trains. At step n, with an accumulator `a` that starts as the weight:
 *
 *     a -= lr * grad
 *     t += c * lr^(0.5 + mu) * (n^mu - (n - 1)^mu)
 *     w = sign(a) * max(|a| - t, 0)
 *
 * `lr` 0.01, `c` 0, `mu` 0.7.
 */
export class GRDA extends Optimizer<GRDAOptions> {
  constructor(params: Params<GRDAOptions>, options: Partial<GRDAOptions> = {}) {
    super(params, options, { lr: 0.01, c: 0, mu: 0.7, weightDecay: 0 });
  }

  protected update(
    param: Tensor,
    grad: Tensor,
    state: ParamState,
    { lr, c, mu, weightDecay }: GRDAOptions,
  ): void {
    const n = countStep(state);
    state.accumulator ??= param.clone();
    state.threshold = Number(state.threshold ?? 0) + c * lr ** (0.5 + mu) * (n ** mu - (n - 1) ** mu);
    invoke('sparsetorch::grda_step_', [
      param,
      this.slot(state, 'accumulator', param),
      grad,
      lr,
      state.threshold,
      weightDecay,
    ]);
  }
}
