import { InputError } from '../common/errors.js';
import { full } from '../tensor/create.js';
import { invoke } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';
import { countStep, Optimizer, type OptimizerOptions, type Params, type ParamState } from './optimizer.js';

/** `amsgrad` divides by the largest second moment so far. */
export interface AdamOptions extends OptimizerOptions {
  betas: readonly [number, number];
  eps: number;
  amsgrad: boolean;
}

const DEFAULTS: AdamOptions = { lr: 1e-3, betas: [0.9, 0.999], eps: 1e-8, weightDecay: 0, amsgrad: false };

/** Adam (Kingma and Ba, 2015), in one fused pass. `lr` 0.001, `betas` [0.9, 0.999], `eps` 1e-8. */
export class Adam extends Optimizer<AdamOptions> {
  protected readonly operator: string = '_fused_adam_';

  constructor(params: Params<AdamOptions>, options: Partial<AdamOptions> = {}) {
    super(params, options, DEFAULTS);
  }

  protected override check({ betas }: AdamOptions): void {
    if (betas?.length !== 2 || !betas.every((beta) => beta >= 0 && beta < 1)) {
      throw new InputError('betas must be two numbers, each at least 0 and below 1.');
    }
  }

  protected update(param: Tensor, grad: Tensor, state: ParamState, options: AdamOptions): void {
    const { lr, betas, weightDecay, eps, amsgrad } = options;
    // The fused operator walks flat memory, so a strided view is updated through a dense copy.
    const dense = param.isDense() ? param : param.clone();
    const slots = (name: string): Tensor[] => [this.slot(state, name, dense)];
    const gradient = grad.hasLayoutOf(dense) ? grad : this.slot({ grad }, 'grad', dense);
    const moments = [slots('exp_avg'), slots('exp_avg_sq'), amsgrad ? slots('max_exp_avg_sq') : []];
    const count = countStep(state);
    const offer = this.offeredMasks.get(param);
    const settings = [count, lr, ...betas, eps, weightDecay, this.operator === '_fused_adamw_'];
    if (
      !amsgrad &&
      invoke('sparsetorch::try_adam_step_', [param, gradient, ...moments.flat(), offer?.mask, ...settings])
    ) {
      if (offer) offer.appliedAt = param.version();
      return;
    }
    const step = full([], count, { device: param.device });
    invoke(this.operator, [
      [dense],
      [gradient],
      ...moments,
      [step],
      lr,
      ...betas,
      weightDecay,
      eps,
      amsgrad,
      false,
    ]);
    if (dense !== param) param.copy_(dense);
  }
}

/** Adam with weight decay apart from the gradient (Loshchilov and Hutter, 2019). `weightDecay` 0.01. */
export class AdamW extends Adam {
  protected override readonly operator: string = '_fused_adamw_';

  constructor(params: Params<AdamOptions>, options: Partial<AdamOptions> = {}) {
    super(params, { ...options, weightDecay: options.weightDecay ?? 0.01 });
  }
}
