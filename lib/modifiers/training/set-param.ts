import type { ModifierContext } from '../../schedule/context.js';
import { parameterValues, ParamValueModifier } from './param-value.js';

/** Sets parameters to `val` at its start. */
export class SetParamModifier extends ParamValueModifier.with({
  /** One number, or nested lists in the parameter's shape. */
  val: parameterValues,
}) {
  override initialize(context: ModifierContext): void {
    super.initialize(context);
    this.valueOfSetting('val');
  }

  override start(): void {
    this.assign(this.valueOfSetting('val'));
  }
}
