import { z } from 'zod';
import type { NamedParameter } from '../../match/parameters.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { ParameterModifier } from '../parameter-modifier.js';

const signedPower = (x: Tensor, exponent: number): Tensor => x.abs().pow(exponent).mul(x.sign());

/** Trains `v` in `w = v * |v|^(alpha - 1)`, which draws small weights towards zero (Schwarz et al., 2021). */
export class PowerpropagationModifier extends ParameterModifier.with({
  /** The parameters, by name or pattern. */
  params: setting.names,
  /** The power; 1 changes nothing. */
  alpha: setting.numeric(z.number().min(1)).default(1),
  /** Makes a name that matches nothing an error. */
  strict: true,
}) {
  /** A parameter holds `v` only while the optimizer steps, so the model and its files always have `w`. */
  private stepping: NamedParameter[] = [];

  override initialize({ model }: ModifierContext): void {
    this.parameters = this.findParameters(model, this.params, ['params'], { strict: this.strict });
  }

  override beforeStep({ isActive }: ModifierContext): void {
    untracked(() => {
      this.stepping = isActive ? this.parameters.filter(([, weight]) => weight.scopedGrad()) : [];
      for (const [, weight] of this.stepping) {
        weight.copy_(signedPower(weight, 1 / this.alpha));
        weight.scopedGrad()?.mul_(
          weight
            .abs()
            .pow(this.alpha - 1)
            .mul(this.alpha),
        );
      }
    });
  }

  /** @internal */
  override get turn(): number {
    return 2;
  }

  override afterStep(): void {
    untracked(() => {
      for (const [, weight] of this.stepping.splice(0)) weight.copy_(signedPower(weight, this.alpha));
    });
  }
}
