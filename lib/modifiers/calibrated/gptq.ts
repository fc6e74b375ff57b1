import { z } from 'zod';
import type { Block } from '../../algorithms/calibration/block.js';
import { quantizeByGptq } from '../../algorithms/calibration/compensation.js';
import { StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { observeWeights } from '../../algorithms/calibration/scales.js';
import { hasClass, isMatch } from '../../match/modules.js';
import * as setting from '../../recipe/settings.js';
import { QuantizingModifier } from './calibrated.js';

/** GPTQ (Frantar et al., 2023): rounds each Linear's weights so that its outputs change least. */
export class GPTQModifier extends QuantizingModifier.with({
  blockSize: setting.count.default(128),
  dampeningFrac: setting.nonNegative.default(0.01),
  /** Any name rounds the most active inputs first. Groups stay in place, so no index is stored. */
  actorder: z
    .union([setting.flag, z.enum(['static', 'weight', 'group', 'dynamic'])])
    .nullable()
    .default('static'),
}) {
  /** @internal */
  compress(block: Block): void {
    this.requireQuantizers(block.model);
    const layers = (block.modules as [string, Weighted][]).filter(
      ([name, layer]) =>
        layer.weight_fake_quant && hasClass(layer, /^Linear$/) && !isMatch(name, layer, this.ignore ?? []),
    );
    if (layers.length === 0) return;
    const nameOf = new Map(layers.map(([name, layer]) => [layer, name]));
    const statistics = new StatisticsByLayer({ gram: true });
    observeWeights(layers, block);
    block.calibrate({
      layers: [...nameOf.keys()],
      see: (layer, input) => statistics.see(layer, input),
      finish: (layer: Weighted) => {
        const { weight, weight_fake_quant: quantizer } = layer;
        const options = {
          blockSize: this.blockSize,
          dampeningFrac: this.dampeningFrac,
          byActivation: Boolean(quantizer?.args.actorder ?? this.actorder),
        };
        if (quantizer) {
          this.blaming(
            [],
            () =>
              quantizeByGptq(
                weight,
                statistics.of(layer),
                quantizer.qparamsFor(weight),
                quantizer.args,
                options,
              ),
            `for ${nameOf.get(layer)}, `,
          );
        }
      },
    });
  }
}
