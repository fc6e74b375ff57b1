import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { MaskingModifier } from './masking.js';

/** What is zero at its start stays zero until its end: the heart of sparse transfer learning. */
export class ConstantPruningModifier extends MaskingModifier.with({
  /** The parameters, by name or pattern. */
  params: setting.names,
}) {
  override initialize({ model }: ModifierContext): void {
    this.hold(this.findParameters(model, this.params, ['params']));
  }

  override start(context: ModifierContext): void {
    this.setMasks(
      this.masks.weights.map((weight) => weight.ne(0)),
      context,
    );
  }

  override end(): void {
    this.masks.clear();
  }
}
