import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { rotateInputs, rotateOutputs, widestHadamard } from '../../algorithms/calibration/hadamard.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { attachRotation, type Rotated } from '../../algorithms/calibration/online-rotation.js';
import { hasClass, isMatch } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import { discarding } from '../../tensor/scope.js';
import { RotatingModifier } from './rotating.js';

const SIDES = { v: { key: 'v_input', dim: 1 }, u: { key: 'u_output', dim: 0 } } as const;

/** After QuIP# (Tseng et al., 2024): rotates each Linear's inputs (`v`) or outputs (`u`) as it runs, and its weight the other way. */
export class QuIPModifier extends RotatingModifier.with({
  /** `v` rotates a layer's inputs, and `u` its outputs. */
  rotations: z.array(z.enum(['v', 'u'])).default(['v']),
  /** The layers to work on, by name, pattern or class. */
  targets: setting.names.default('Linear'),
  /** Layers to leave as they are. */
  ignore: setting.names.default('lm_head'),
}) {
  protected readonly usualType = 'random-hadamard';

  private layersIn(modules: readonly [string, Module][]): (Weighted & Rotated)[] {
    return modules.flatMap(([name, module]) => (this.changes(name, module) ? (module as Weighted) : []));
  }

  override initialize({ model }: ModifierContext): void {
    const layers = this.layersIn(model.namedModules());
    if (layers.length === 0) this.fail(['targets'], "'targets' match no Linear layer of the model.");
    for (const layer of layers) {
      for (const side of this.rotations) this.blockSizeFor(layer.weight.size(SIDES[side].dim));
      if (this.rotations.some((side) => layer[SIDES[side].key])) {
        this.fail([], 'the model is rotated already.');
      }
    }
  }

  /** @internal */
  override changes(name: string, module: Module): boolean {
    return (
      hasClass(module, /^Linear$/) &&
      !abilitiesOf(module).isRouter &&
      isMatch(name, module, this.targets, { ignore: this.ignore })
    );
  }

  /** @internal */
  override prepare(model: Module): void {
    const layers = this.layersIn(model.namedModules());
    for (const { key, dim } of this.rotations.map((side) => SIDES[side])) {
      // The format has one size of matrix for all layers.
      const size =
        this.transformBlockSize ?? Math.min(...layers.map(({ weight }) => widestHadamard(weight.size(dim))));
      const matrix = this.matrixOf(size);
      for (const layer of layers) attachRotation(layer, key, matrix);
    }
  }

  /** @internal */
  transform(block: Block): void {
    for (const { weight, bias, v_input: before, u_output: after } of this.layersIn(block.modules)) {
      discarding(() => {
        if (before && this.rotations.includes('v')) rotateInputs(weight, before.weight);
        if (after && this.rotations.includes('u')) rotateOutputs(weight, bias, after.weight);
      });
    }
  }
}
