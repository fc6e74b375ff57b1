// Int8 with no calibration. The model stays in float, and its config says how it is to be run and exported.
import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { tensorsByName } from '../thinning/coupling.js';
import { canBeCoded, roundedToCodes } from './coded-table.js';
import { roundedToFourBits } from './rows.js';

const CONFIG_KEY = 'sparsetorch_int8';
const ROWS_AT_ONCE = 512;
/** Beside codes, the common words of a wider table have four bits, and those of a narrower one eight. */
const WIDEST_WITH_INT8_WORDS = 128;

const schema = z.strictObject({
  float_layers: z.array(z.string()),
  weight_bits: z.literal([6, 8]).optional(),
  table_bits: z.literal([1, 2, 4, 8]),
  four_bit_layers: z.array(z.string()).optional(),
});

/** The layers that stay in float, the bits of the others' weights, those of a text model's table of words, and the layers that have only four. */
export type DynamicQuantization = z.output<typeof schema>;

/** What the model's config asks for, if anything. */
export function dynamicQuantizationOf(model: Module): DynamicQuantization | undefined {
  const stated = provenanceOf(model).config?.[CONFIG_KEY];
  const { success, data } = schema.optional().safeParse(stated);
  if (success) return data;
  throw new InputError(
    `In config.json, '${CONFIG_KEY}' must have 'float_layers' and 'table_bits' of 1, 2, 4 or 8, and may have 'weight_bits' of 6 or 8 and 'four_bit_layers'. Correct it, or remove it.`,
  );
}

/** Gives a layer's highest level by its name, or nothing if it stays in float. With `quantizesAll`, a model that does not say is int8. */
export function highestLevels(model: Module, quantizesAll: boolean): (layer: string) => number | undefined {
  const stated = dynamicQuantizationOf(model);
  const highest = 2 ** ((stated?.weight_bits ?? 8) - 1) - 1;
  return (layer) => ((stated ? !stated.float_layers.includes(layer) : quantizesAll) ? highest : undefined);
}

/** A text model's table of words. */
export function wordTableOf(model: Module): Tensor {
  return present(tensorsByName(model).get(`${present(abilitiesOf(model).tables).words}.weight`));
}

/** True if the model has a table of words that can be stored at so many bits. */
export function canHaveTableOf(model: Module, bits: DynamicQuantization['table_bits']): boolean {
  if (bits === 8) return true;
  if (!abilitiesOf(model).tables) return false;
  return bits === 4 ? wordTableOf(model).size(1) % 2 === 0 : canBeCoded(wordTableOf(model));
}

/** The bits of the rows that a coded table keeps finer. */
export const commonWordBits = (table: Tensor): 4 | 8 => (table.size(1) > WIDEST_WITH_INT8_WORDS ? 4 : 8);

function roundToFourBits(rows: Tensor): Tensor {
  for (const some of rows.split(ROWS_AT_ONCE)) discarding(() => some.copy_(roundedToFourBits(some)));
  return rows;
}

function roundToCodes(words: Tensor, bits: number, commonWords: readonly number[]): void {
  const isCommon = new Set(commonWords);
  const change = (ids: readonly number[], round: (rows: Tensor) => Tensor): void => {
    if (ids.length === 0) return;
    const places = tensor(ids, { dtype: 'int64', device: words.device });
    call('index_copy_', words, 0, places, round(words.indexSelect(0, places).to('cpu')).to(words.device));
  };
  change(
    range(words.size(0)).filter((id) => !isCommon.has(id)),
    (rows) => roundedToCodes(rows, bits),
  );
  if (commonWordBits(words) === 4) change([...isCommon], roundToFourBits);
}

/** What all words share would waste levels, so it moves to the table of positions, which is added to each. */
function centreTable(model: Module): void {
  const positions = tensorsByName(model).get(`${abilitiesOf(model).tables?.positions}.weight`);
  if (!positions) return;
  const words = wordTableOf(model);
  const shared = words.mean(0);
  words.sub_(shared);
  positions.add_(shared);
}

/** Rounds a table of words in place, to fewer than eight bits. Codes leave `commonWords` finer. */
export function roundTable(words: Tensor, bits: number, commonWords: readonly number[]): void {
  if (bits === 4) roundToFourBits(words);
  else roundToCodes(words, bits, commonWords);
}

/** Puts the settings into the model's config, and changes no weight. */
export function stateQuantization(model: Module, settings: DynamicQuantization): void {
  const provenance = provenanceOf(model);
  provenance.config = { ...provenance.config, [CONFIG_KEY]: settings };
}

/** A table of fewer than eight bits is rounded now, so that training can make up for it. */
export function quantizeDynamically(
  model: Module,
  settings: DynamicQuantization,
  commonWords: readonly number[] = [],
): void {
  const { table_bits: bits } = settings;
  if (bits < 8 && dynamicQuantizationOf(model)?.table_bits !== bits) {
    discarding(() => {
      centreTable(model);
      roundTable(wordTableOf(model), bits, commonWords);
    });
  }
  stateQuantization(model, settings);
}
