import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { costOfErrors, gridOf, quantizeByGptq } from '../../algorithms/calibration/compensation.js';
import { type InputStatistics, StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { observeWeights } from '../../algorithms/calibration/scales.js';
import { present } from '../../common/objects.js';
import { QuantizingModifier, SWEEP_KEYS } from './calibrated.js';

/** True for a layer whose grid is fitted to its inputs, and so must wait for them. */
function fitsToInputs({ weight_fake_quant: quantizer }: Weighted): boolean {
  return Boolean(quantizer?.args.ggmlType ?? quantizer?.args.byImportance);
}

/** GPTQ (Frantar et al., 2023): rounds each Linear's weights so that its outputs change least. */
export class GPTQModifier extends QuantizingModifier.with({
  ...SWEEP_KEYS,
  /** Any name rounds the most active inputs first. Groups stay in place, so no index is stored. */
  actorder: z
    .union([setting.flag, z.enum(['static', 'weight', 'group', 'dynamic'])])
    .nullable()
    .default('static'),
  /** Has no effect. */
  batchedQuantization: z.union([z.literal('auto'), setting.nonNegative]).optional(),
}) {
  private round(name: string, layer: Weighted, inputs: InputStatistics, block: Block): void {
    const quantizer = present(layer.weight_fake_quant);
    const options = {
      blockSize: this.blockSize,
      dampeningFrac: this.percdamp ?? this.dampeningFrac,
      byActivation: Boolean(quantizer.args.actorder ?? this.actorder),
    };
    if (fitsToInputs(layer)) {
      observeWeights(
        [[name, layer]],
        block,
        quantizer.args.byImportance ? inputs.importance : costOfErrors(inputs, options),
      );
    }
    quantizeByGptq(layer.weight, inputs, gridOf(quantizer, layer.weight), options);
  }

  /** @internal */
  compress(block: Block): void {
    const layers = this.layersToRound(block);
    if (layers.length === 0) return;
    const nameOf = new Map(layers.map(([name, layer]) => [layer, name]));
    const statistics = new StatisticsByLayer({ gram: true });
    observeWeights(
      layers.filter(([, layer]) => !fitsToInputs(layer)),
      block,
    );
    block.calibrate({
      layers: [...nameOf.keys()],
      see: (layer, input) => statistics.see(layer, input),
      finish: (layer: Weighted) => {
        const name = present(nameOf.get(layer));
        this.blaming([], () => this.round(name, layer, statistics.of(layer), block), `for ${name}, `);
      },
    });
  }
}
