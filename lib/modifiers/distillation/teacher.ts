import { resizeTensor } from '../../algorithms/thinning/surgery.js';
import { InputError } from '../../common/errors.js';
import { heritageOf } from '../../nn/heritage.js';
import { deviceOf, type Inputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, Module, type StateDict } from '../../nn/module.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import type { ModifierContext } from '../../schedule/context.js';
import { noGrad } from '../../tensor/scope.js';

/** The model that a distillation learns from. */
export class Teacher {
  /** A copy made on resuming has quantizers that the starting model may not have had. */
  private teachesInFloat = false;

  private constructor(
    readonly model: Module,
    private readonly isCopy: boolean,
  ) {}

  /** None in one shot, or when distillation is turned off. */
  static of({ model, optimizer, distillationTeacher: given }: ModifierContext): Teacher | undefined {
    if (!optimizer || given === 'disable') return undefined;
    if (given === 'self') return new Teacher(model.clone(), true);
    if (given instanceof Module) return new Teacher(given, false);
    throw new InputError(
      "it needs a teacher: a model, 'self' for a copy of the starting model, or 'disable'. Pass --distill_teacher, or distillationTeacher in code.",
    );
  }

  teach(inputs: Inputs): unknown {
    return noGrad(() =>
      withQuantizers(this.teachesInFloat ? 'bypassed' : 'normal', () =>
        inEvalMode(this.model, () => runModel(this.model, inputs)),
      ),
    );
  }

  stateDict(): StateDict | null {
    return this.isCopy ? this.model.stateDict() : null;
  }

  loadStateDict(state: StateDict | null): void {
    if (!this.isCopy || !state) return;
    // The copy is of the resumed model, which may have been thinned since the start.
    for (const name of Object.keys(heritageOf(this.model).shapes ?? {})) {
      resizeTensor(this.model, name, state[name].to(deviceOf(this.model)).clone());
    }
    const { missingKeys, unexpectedKeys } = this.model.loadStateDict(state, { strict: false });
    if (unexpectedKeys.length > 0) {
      throw new InputError(
        "The run has removed layers that its teacher, 'self', needs. Resume with the starting checkpoint as the teacher.",
      );
    }
    this.teachesInFloat = missingKeys.length > 0;
  }
}
