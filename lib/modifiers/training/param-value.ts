import { z } from 'zod';
import { messageOf } from '../../common/errors.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { tensor } from '../../tensor/create.js';
import { noGrad } from '../../tensor/scope.js';
import type { Nested, Tensor } from '../../tensor/tensor.js';
import { ParameterModifier } from '../parameter-modifier.js';

/** One number, or nested lists in the parameter's shape. */
export const parameterValues = z.union([setting.numeric(), z.array(z.json())]);

/** The base of modifiers that write values into parameters. */
export abstract class ParamValueModifier extends ParameterModifier.with({
  /** The parameters, by name or pattern. */
  params: setting.names,
  /** Makes a name that matches nothing an error. */
  paramsStrict: true,
}) {
  override initialize({ model }: ModifierContext): void {
    this.parameters = this.findParameters(model, this.params, ['params'], { strict: this.paramsStrict });
  }

  /** A setting as a tensor: one number, or one for each element. */
  protected valueOfSetting(key: string): Tensor {
    let value: Tensor;
    try {
      value = tensor(Reflect.get(this, key) as Nested<number>, { dtype: 'float64' });
    } catch (error) {
      return this.fail([key], messageOf(error));
    }
    const misfit = this.parameters.find(
      ([, { shape }]) => value.ndim > 0 && String(shape) !== String(value.shape),
    );
    if (misfit) {
      this.fail(
        [key],
        `the value has shape [${value.shape.join(', ')}], but ${misfit[0]} has [${misfit[1].shape.join(', ')}].`,
      );
    }
    return value;
  }

  protected assign(value: Tensor): void {
    for (const [, parameter] of this.parameters) noGrad(() => parameter.copy_(value));
  }
}
