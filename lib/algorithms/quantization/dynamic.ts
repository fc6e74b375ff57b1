// Int8 with no calibration. The model stays in float, and its config says how it is to be run and exported.
import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { discarding } from '../../tensor/scope.js';
import { tensorsByName } from '../thinning/coupling.js';
import { roundedToFourBits } from './rows.js';

const CONFIG_KEY = 'sparsetorch_int8';
const ROWS_AT_ONCE = 512;

const schema = z.strictObject({
  float_layers: z.array(z.string()),
  weight_bits: z.literal([6, 8]).optional(),
  table_bits: z.literal([4, 8]),
});

/** The layers that stay in float, the bits of the others' weights, and those of a text model's table of words. */
export type DynamicQuantization = z.output<typeof schema>;

/** What the model's config asks for, if anything. */
export function dynamicQuantizationOf(model: Module): DynamicQuantization | undefined {
  const stated = provenanceOf(model).config?.[CONFIG_KEY];
  const { success, data } = schema.optional().safeParse(stated);
  if (success) return data;
  throw new InputError(
    `In config.json, '${CONFIG_KEY}' must have 'float_layers' and 'table_bits' of 4 or 8, and may have 'weight_bits' of 6 or 8. Correct it, or remove it.`,
  );
}

/** Gives a layer's highest level by its name, or nothing if it stays in float. With `quantizesAll`, a model that does not say is int8. */
export function highestLevels(model: Module, quantizesAll: boolean): (layer: string) => number | undefined {
  const stated = dynamicQuantizationOf(model);
  const highest = 2 ** ((stated?.weight_bits ?? 8) - 1) - 1;
  return (layer) => ((stated ? !stated.float_layers.includes(layer) : quantizesAll) ? highest : undefined);
}

/** True if the model has a table of words whose rows fill whole bytes at four bits. */
export function canHaveFourBitTable(model: Module): boolean {
  const { tables } = abilitiesOf(model);
  return (
    tables !== undefined && present(tensorsByName(model).get(`${tables.words}.weight`)).size(1) % 2 === 0
  );
}

/** What all words share would waste levels, so it moves to the table of positions, which is added to each. */
function roundTable(model: Module): void {
  const tables = present(abilitiesOf(model).tables);
  const tensors = tensorsByName(model);
  const words = present(tensors.get(`${tables.words}.weight`));
  const positions = tensors.get(`${tables.positions}.weight`);
  discarding(() => {
    if (positions) {
      const shared = words.mean(0);
      words.sub_(shared);
      positions.add_(shared);
    }
    for (const rows of words.split(ROWS_AT_ONCE)) discarding(() => rows.copy_(roundedToFourBits(rows)));
  });
}

/** A four-bit table is rounded now, so that training can make up for it. */
export function quantizeDynamically(model: Module, settings: DynamicQuantization): void {
  if (settings.table_bits === 4 && dynamicQuantizationOf(model)?.table_bits !== 4) roundTable(model);
  const provenance = provenanceOf(model);
  provenance.config = { ...provenance.config, [CONFIG_KEY]: settings };
}
