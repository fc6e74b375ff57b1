import { z } from 'zod';
import { currentGroup } from '../../distributed/process-group.js';
import { hasClass } from '../../match/modules.js';
import { linear } from '../../nn/functional.js';
import { deviceOf } from '../../nn/inputs.js';
import type { Module, StateDict } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { Taps } from '../../nn/taps.js';
import { weightAndBias } from '../../nn/weights.js';
import type { Optimizer, OptimizerStateDict } from '../../optim/optimizer.js';
import * as setting from '../../recipe/settings.js';
import type { LossInputs, ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import type { Tensor } from '../../tensor/tensor.js';
import { LayerModifier, type NamedLayer } from '../layer-modifier.js';
import { Teacher } from './teacher.js';

const featuresLast = (x: Tensor): Tensor => (x.ndim === 4 ? x.permute(0, 2, 3, 1) : x).to('float32');

/** Adds `gain` times the squared error between layers' outputs and the teacher's, by default of every Conv2d and Linear. */
export class PerLayerDistillationModifier extends LayerModifier.with({
  /** The weight of the error in the loss. */
  gain: setting.nonNegative.default(1.5),
  /** Divides each layer's error by the teacher's mean square. */
  normalize: true,
  /** The student's layers to match. @default the teacher's names, or every Conv2d and Linear */
  studentLayerNames: z.array(setting.name).optional(),
  /** The teacher's layers, in the same order. @default the student's names */
  teacherLayerNames: z.array(setting.name).optional(),
  /** Trains a linear map from each student layer to the teacher's, so that their widths may differ. */
  projectFeatures: true,
  /** Keeps `normalize` from dividing by 0. */
  epsilon: setting.nonNegative.default(1e-6),
  /** Has no effect. */
  updateFrequency: setting.epoch.default(-1),
}) {
  private teacher: Teacher | undefined;
  private teacherLayers: NamedLayer[] = [];
  private taps: Taps[] = [];
  /** From each student layer's features to the teacher's. They train beside the model, and are no part of it. */
  private projections: Parameter[] = [];
  private optimizer: Optimizer | undefined;

  private layersOf(model: Module, keys: ('studentLayerNames' | 'teacherLayerNames')[]): NamedLayer[] {
    const key = keys.find((name) => this[name]);
    return key
      ? this.findLayers(model, this[key] ?? [], key).flat()
      : model.namedModules().filter(([, module]) => hasClass(module, /^(Conv2d|Linear)$/));
  }

  override initialize(context: ModifierContext): void {
    this.teacher = this.blaming([], () => Teacher.of(context));
    this.found = this.layersOf(context.model, ['studentLayerNames', 'teacherLayerNames']);
    if (!this.teacher) return;
    this.teacherLayers = this.layersOf(this.teacher.model, ['teacherLayerNames', 'studentLayerNames']);
    if (this.teacherLayers.length !== this.found.length) {
      this.fail(
        ['teacherLayerNames'],
        `the student has ${this.found.length} layers to match, and the teacher ${this.teacherLayers.length}. Name pairs in 'student_layer_names' and 'teacher_layer_names'.`,
      );
    }
  }

  override start({ model }: ModifierContext): void {
    const tap = (owner: Module, layers: NamedLayer[]): Taps =>
      new Taps(
        owner,
        layers.map(([, layer]) => layer),
        'output',
      );
    if (this.teacher) this.taps = [tap(model, this.found), tap(this.teacher.model, this.teacherLayers)];
  }

  private adopt(projections: Parameter[], { optimizer }: ModifierContext): void {
    currentGroup().broadcast(projections);
    this.projections = projections;
    this.optimizer = optimizer?.twinFor(projections);
  }

  override lossUpdate(
    loss: Tensor,
    context: ModifierContext,
    { studentInputs, teacherInputs = studentInputs }: LossInputs,
  ): Tensor {
    if (!this.teacher) return loss;
    if (!teacherInputs) this.fail([], 'pass lossUpdate() the batch as { studentInputs }.');
    this.teacher.teach(teacherInputs);
    const [students, targets] = this.taps.map((taps) =>
      taps
        .take()
        .map((outputs, index) =>
          featuresLast(
            outputs.at(-1) ??
              this.fail([], `'${this.found[index][0]}' or its counterpart did not run. Leave it out.`),
          ),
        ),
    );
    if (this.projectFeatures && this.projections.length === 0) {
      this.adopt(
        students.map(
          (x, index) =>
            weightAndBias([targets[index].size(-1), x.size(-1)], 0, { bias: false, device: x.device })[0],
        ),
        context,
      );
    }

    const errors = students.map((x, index) => {
      const projected = this.projectFeatures ? linear(x, this.projections[index]) : x;
      const target = targets[index];
      if (String(projected.shape) !== String(target.shape)) {
        this.fail(
          [],
          `'${this.found[index][0]}' gives [${projected.shape.join(', ')}], but the teacher's layer [${target.shape.join(', ')}].`,
        );
      }
      const error = projected.sub(target).square().mean();
      return this.normalize ? error.div(target.square().mean().add(this.epsilon)) : error;
    });
    const total = errors.reduce((a, b) => a.add(b));
    context.log('layer_distillation_loss', () => total.item());
    return loss.add(total, { alpha: this.gain });
  }

  override beforeStep({ optimizer }: ModifierContext): void {
    if (!this.optimizer || !optimizer) return;
    this.optimizer.paramGroups[0].lr = optimizer.paramGroups[0].lr;
    currentGroup().averageGradients(this.projections);
    this.optimizer.step();
    this.optimizer.zeroGrad();
  }

  override end(): void {
    for (const taps of this.taps.splice(0)) taps.remove();
    this.projections = [];
    this.optimizer = undefined;
  }

  override finalize(): void {
    this.end();
    this.teacher = undefined;
  }

  /** @internal */
  override get resumesBeforeStart(): boolean {
    return true;
  }

  override stateDict(): ModifierState {
    const optimizer = (this.optimizer?.stateDict() ?? null) as ModifierState;
    return { teacher: this.teacher?.stateDict() ?? null, projections: this.projections, optimizer };
  }

  override loadStateDict(state: ModifierState, context: ModifierContext): void {
    const saved = state as unknown as {
      teacher: StateDict | null;
      projections: Tensor[];
      optimizer: OptimizerStateDict | null;
    };
    this.teacher?.loadStateDict(saved.teacher);
    if (context.isActive) this.start(context);
    if (!saved.optimizer) return;
    this.adopt(
      saved.projections.map((weight) => new Parameter(weight.detach().to(deviceOf(context.model)).clone())),
      context,
    );
    this.optimizer?.loadStateDict(saved.optimizer);
  }
}
