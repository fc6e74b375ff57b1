import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import {
  normMappingsFor,
  type ResolvedMapping,
  resolveMappings,
} from '../../algorithms/calibration/mappings.js';
import { toList } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import { cat, stack, where } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { CalibratedModifier } from './calibrated.js';
import { mappingsSchema, NO_MAPPING, readMappings, smooth } from './smoothing.js';

/** SmoothQuant (Xiao et al., 2023): moves the activations' outliers into the weights, which bear them better. */
export class SmoothQuantModifier extends CalibratedModifier.with({
  /** How much of the activations' range moves into the weights. */
  smoothingStrength: setting.fraction.default(0.5),
  /** Pairs of the layers that read an activation, and the layer that writes it. @default the architecture's */
  mappings: mappingsSchema.optional(),
  /** Layers to leave as they are. */
  ignore: setting.names.default([]),
  /** `log_equalization` does what `LogarithmicEqualizationModifier` does. @default that of the modifier */
  algorithm: z.enum(['smoothquant', 'log_equalization']).optional(),
}) {
  protected get isLogarithmic(): boolean {
    return this.algorithm === 'log_equalization';
  }
  private resolve(modules: readonly [string, Module][]): ResolvedMapping[] {
    return this.blaming(['mappings'], () =>
      resolveMappings(modules, readMappings(this.mappings) ?? normMappingsFor(modules), toList(this.ignore)),
    );
  }

  override initialize({ model }: ModifierContext): void {
    if (this.resolve(model.namedModules()).length === 0) this.fail(['mappings'], NO_MAPPING);
  }

  /** @internal */
  compress(block: Block): void {
    const statistics = new StatisticsByLayer({ channels: true });
    smooth(block, this.resolve(block.modules), statistics, ({ balance }) => {
      const seen = balance.map((layer) => statistics.of(layer));
      const activations = stack(seen.map(({ max }) => max))
        .amax(0)
        .sub(stack(seen.map(({ min }) => min)).amin(0));
      const weights = cat(balance.map(({ weight }) => weight.abs().amax(0, { keepdim: true })))
        .amax(0)
        .mul(2);
      const factors = this.isLogarithmic
        ? activations.div(call('log2', activations.add(2)))
        : activations.pow(this.smoothingStrength).div(weights.pow(1 - this.smoothingStrength));
      return where(factors.isfinite().logicalAnd(factors.gt(0)), factors.clamp(1e-5), 1);
    });
  }
}
