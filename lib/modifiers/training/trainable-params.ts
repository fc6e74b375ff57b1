import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { ParameterModifier } from '../parameter-modifier.js';

/** Freezes or thaws parameters from its start, and gives them their earlier state back at its end. */
export class TrainableParamsModifier extends ParameterModifier.with({
  /** The parameters, by name or pattern. */
  params: setting.names,
  /** False freezes the parameters, and true thaws them. */
  trainable: setting.flag,
  /** Makes a name that matches nothing an error. */
  paramsStrict: true,
}) {
  /** Each parameter's earlier state, while the modifier is in force. */
  private before: boolean[] | null = null;

  override initialize({ model }: ModifierContext): void {
    this.parameters = this.findParameters(model, this.params, ['params'], {
      moduleMeans: 'all',
      strict: this.paramsStrict,
    });
  }

  private setTrainable(trainable: (index: number) => boolean): void {
    this.parameters.forEach(([, parameter], index) => {
      parameter.requiresGrad = trainable(index);
      // A gradient left over would still move a frozen parameter.
      if (!parameter.requiresGrad) parameter.grad = null;
    });
  }

  override start(): void {
    this.before = this.parameters.map(([, parameter]) => parameter.requiresGrad);
    this.setTrainable(() => this.trainable);
  }

  override end(): void {
    const { before } = this;
    if (before) this.setTrainable((index) => before[index]);
    this.before = null;
  }

  override finalize(): void {
    this.end();
  }

  override stateDict(): ModifierState {
    return this.before;
  }

  override loadStateDict(state: ModifierState): void {
    this.end();
    this.before = state as boolean[] | null;
    if (this.before) this.setTrainable(() => this.trainable);
  }
}
