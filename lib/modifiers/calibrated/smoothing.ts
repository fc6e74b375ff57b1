import { z } from 'zod';
import { searchAwqFactors } from '../../algorithms/calibration/awq.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import { applySmoothing, LINEAR_MAPPINGS, type Mapping, NORM_MAPPINGS, type ResolvedMapping, resolveMappings } from '../../algorithms/calibration/mappings.js';
import { observeWeights } from '../../algorithms/calibration/scales.js';
import type { Quantizable } from '../../algorithms/quantization/attach.js';
import { isPlainObject, mapKeys, toList } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';
import type { Module } from '../../nn/module.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { cat, stack, where } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedModifier, QuantizingModifier } from './calibrated.js';

const mappingsSchema = z.array(
  z.union([
    z.tuple([z.array(setting.name), setting.name]),
    z
      .record(z.string(), setting.names)
      .refine(
        (map) => ['smoothLayer', 'balanceLayers'].every((key) => key in mapKeys(map, camelCase)),
        "must have 'smooth_layer' and 'balance_layers'",
      ),
  ]),
);

/** Takes `[balance_layers, smooth_layer]` pairs, or maps with those keys. */
function readMappings(given: z.output<typeof mappingsSchema> | undefined): Mapping[] | undefined {
  return given?.map((entry) => {
    const { smoothLayer, balanceLayers } = isPlainObject(entry)
      ? mapKeys(entry, camelCase)
      : { balanceLayers: entry[0], smoothLayer: entry[1] };
    return { smoothLayer: toList(smoothLayer)[0], balanceLayers: toList(balanceLayers) };
  });
}

const NO_MAPPING =
  "no mapping matches the model. Give 'mappings' from each layer to the Linear layers that alone take its output.";

/** Smoothing leaves the block's function as it is, so one pass measures for all its mappings. */
function smooth(
  block: Block,
  mappings: ResolvedMapping[],
  statistics: StatisticsByLayer,
  factorsFor: (mapping: ResolvedMapping) => Tensor,
): void {
  if (mappings.length === 0) return;
  block.calibrate({
    layers: [...new Set(mappings.flatMap(({ balance }) => balance))],
    see: (layer, input) => statistics.see(layer, input),
  });
  for (const mapping of mappings) untracked(() => applySmoothing(mapping, factorsFor(mapping)));
  observeWeights(
    block.modules.filter(([, layer]: [string, Quantizable]) => layer.weight_fake_quant?.isCalibrated),
    block,
  );
}

/** SmoothQuant (Xiao et al., 2023): moves the activations' outliers into the weights, which bear them better. */
export class SmoothQuantModifier extends CalibratedModifier.with({
  smoothingStrength: setting.fraction.default(0.5),
  mappings: mappingsSchema.optional(),
  ignore: setting.names.default([]),
}) {
  private resolve(modules: readonly [string, Module][]): ResolvedMapping[] {
    return this.blaming(['mappings'], () =>
      resolveMappings(modules, readMappings(this.mappings) ?? NORM_MAPPINGS, toList(this.ignore)),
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
      const factors = activations.pow(this.smoothingStrength).div(weights.pow(1 - this.smoothingStrength));
      return where(factors.isfinite().logicalAnd(factors.gt(0)), factors.clamp(1e-5), 1);
    });
  }
}

/** AWQ (Lin et al., 2024): enlarges the weights of the most active inputs, so that rounding harms them less. */
export class AWQModifier extends QuantizingModifier.with({
  mappings: mappingsSchema.optional(),
  duoScaling: z.union([setting.flag, z.literal('both')]).default(true),
  nGrid: setting.numeric(z.number().int().min(2)).default(20),
}) {
  private resolve(modules: readonly [string, Module][]): ResolvedMapping[] {
    return this.blaming(['mappings'], () =>
      resolveMappings(modules, readMappings(this.mappings) ?? [...NORM_MAPPINGS, ...LINEAR_MAPPINGS], []),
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
        (layer) => layer.weight_fake_quant ?? routers.has(layer),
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
