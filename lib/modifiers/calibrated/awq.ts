import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { searchAwqFactors } from '../../algorithms/calibration/awq.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import {
  LINEAR_MAPPINGS,
  normMappingsFor,
  type ResolvedMapping,
  resolveMappings,
} from '../../algorithms/calibration/mappings.js';
import { awaitsRounding } from '../../algorithms/calibration/scales.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import { QuantizingModifier } from './calibrated.js';
import { mappingsSchema, NO_MAPPING, readMappings, smooth } from './smoothing.js';

/** AWQ (Lin et al., 2024): enlarges the weights of the most active inputs, so that rounding harms them less. */
export class AWQModifier extends QuantizingModifier.with({
  /** Pairs of the layers that read an activation, and the layer that writes it. @default the architecture's */
  mappings: mappingsSchema.optional(),
  /** Scales by the size of the weights as well as of the inputs; `both` tries either way. */
  duoScaling: z.union([setting.flag, z.literal('both')]).default(true),
  /** How many strengths of scaling are tried. */
  nGrid: setting.numeric(z.number().int().min(2)).default(20),
  /** Has no effect. */
  offloadDevice: z.string().optional(),
}) {
  private resolve(modules: readonly [string, Module][]): ResolvedMapping[] {
    return this.blaming(['mappings'], () =>
      resolveMappings(
        modules,
        readMappings(this.mappings) ?? [...normMappingsFor(modules), ...LINEAR_MAPPINGS],
        [],
      ),
    );
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    if (this.resolve(context.model.namedModules()).length === 0) this.fail(['mappings'], NO_MAPPING);
  }

  /** @internal */
  compress(block: Block): void {
    this.requireQuantizers(block.model);
    const routers = new Set(
      block.modules.flatMap(([name, module]) => (name.endsWith('.gate') ? module : [])),
    );
    // A layer that is not quantized keeps its bytes, so a mapping with one in it is left out.
    const isInPlay = ({ smooth: source, balance }: ResolvedMapping): boolean =>
      [...balance, ...(source.weight.ndim === 2 ? [source] : [])].every(
        (layer) => awaitsRounding(layer) || routers.has(layer),
      );
    const statistics = new StatisticsByLayer({ gram: true, channels: true });
    smooth(block, this.resolve(block.modules).filter(isInPlay), statistics, ({ balance }) => {
      const layers = balance.flatMap((layer) =>
        layer.weight_fake_quant
          ? { weight: layer.weight, args: layer.weight_fake_quant.args, inputs: statistics.of(layer) }
          : [],
      );
      return searchAwqFactors(layers, this);
    });
  }
}
