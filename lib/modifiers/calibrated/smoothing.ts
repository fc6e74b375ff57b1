import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import type { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import { applySmoothing, type Mapping, type ResolvedMapping } from '../../algorithms/calibration/mappings.js';
import { observeWeights } from '../../algorithms/calibration/scales.js';
import type { Quantizable } from '../../algorithms/quantization/attach.js';
import { isPlainObject, mapKeys, toList } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

const namesByKey = z.record(z.string(), setting.names);

/** llm-compressor saves a mapping's unused keys as null. */
function withoutNullKeys(given: unknown): unknown {
  return isPlainObject(given)
    ? Object.fromEntries(Object.entries(given).filter(([, value]) => value !== null))
    : given;
}

/** A recipe's `mappings`. */
export const mappingsSchema = z.array(
  z.union([
    z.tuple([z.array(setting.name), setting.name]),
    (z.preprocess(withoutNullKeys, namesByKey) as unknown as typeof namesByKey).refine(
      (map) => ['smoothLayer', 'balanceLayers'].every((key) => key in mapKeys(map, camelCase)),
      "must have 'smooth_layer' and 'balance_layers'",
    ),
  ]),
);

/** Takes `[balance_layers, smooth_layer]` pairs, or maps with those keys. */
export function readMappings(given: z.output<typeof mappingsSchema> | undefined): Mapping[] | undefined {
  return given?.map((entry) => {
    const { smoothLayer, balanceLayers } = isPlainObject(entry)
      ? mapKeys(entry, camelCase)
      : { balanceLayers: entry[0], smoothLayer: entry[1] };
    return { smoothLayer: toList(smoothLayer)[0], balanceLayers: toList(balanceLayers) };
  });
}

/** The message for a model that no mapping fits. */
export const NO_MAPPING =
  "no mapping matches the model. Give 'mappings' from each layer to the Linear layers that alone take its output.";

/** Smoothing leaves the block's function as it is, so one pass measures for all its mappings. */
export function smooth(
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
