import { resizeTensor } from '../../algorithms/thinning/surgery.js';
import { describeValue, InputError } from '../../common/errors.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { areNames, describeLists, permutationOf } from '../../nn/class-names.js';
import { deviceOf, type Inputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, Module, type StateDict } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { labelsOf } from '../../runtime/format/config.js';
import type { ModifierContext } from '../../schedule/context.js';
import { noGrad } from '../../tensor/scope.js';

/** The names of a classifier's outputs, if it has any. A config can outlive the head that it named. */
function classesOf(model: Module): string[] | undefined {
  const { encoder } = abilitiesOf(model);
  const names = labelsOf(provenanceOf(model).config ?? {});
  return areNames(names) && (!encoder || encoder.task?.endsWith('classification')) ? names : undefined;
}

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
    if (given !== undefined) {
      throw new InputError(
        `the teacher must be a model, 'self' or 'disable', but got ${describeValue(given)}. Load one with models.fromPretrained.`,
      );
    }
    throw new InputError(
      "it needs a teacher: a model, 'self' for a copy of the starting model, or 'disable'. Pass --distill-teacher, or distillationTeacher in code.",
    );
  }

  /** Where the student's classes are among the teacher's outputs, if both name them and their orders differ. */
  classOrderFor(student: Module): number[] | undefined {
    const own = classesOf(this.model);
    const wanted = classesOf(student);
    if (!own || !wanted) return undefined;
    const order = permutationOf(own, wanted);
    if (order) return order.some((position, index) => position !== index) ? order : undefined;
    const lists = describeLists({ 'the student': wanted, 'the teacher': own });
    throw new InputError(
      `the student's classes cannot be joined with the teacher's.${lists}\nUse a teacher that was trained on these classes, or rename id2label in its config.json.`,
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
    for (const name of Object.keys(provenanceOf(this.model).shapes ?? {})) {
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
