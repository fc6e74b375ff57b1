// Int8, and then fewer bits where they hold. It needs no training.
import {
  canHaveTableOf,
  type DynamicQuantization,
  dynamicQuantizationOf,
  quantizeDynamically,
} from '../../algorithms/quantization/dynamic.js';
import { quantizeRows } from '../../algorithms/quantization/rows.js';
import { sum } from '../../common/numbers.js';
import { definedOnly, present } from '../../common/objects.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Student } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import { harmMeter } from './harm.js';
import type { Technique, TechniqueContext } from './technique.js';

/** Layers go back to float until they account for this share of the harm that int8 does. */
const HARM_UNDONE = 0.7;

/** How often more layers go back to float before int8 is given up. */
const MOST_RETREATS = 2;

/** As int8 would hold it: a scale for each row of a weight, each token or each image. */
function rounded(values: Tensor): Tensor {
  const rows = values.ndim === 3 ? values.flatten(0, 1) : values.flatten(1);
  const { weight, scales } = quantizeRows(rows);
  return weight.to('float32').mul(scales.unsqueeze(1)).reshape(values.shape);
}

/** Leaves in float, beside those that are already, the layers that int8 harms most for what it saves. */
function withSensitiveLayersSpared(
  { model, costs }: Student,
  workload: Workload,
): DynamicQuantization | undefined {
  const harmOf = harmMeter(model, workload);
  const layers = costs.int8Layers.map((name) => ({
    name,
    harm: harmOf(name, rounded, rounded),
    price: costs.priceOf(costs.ofLayer(name)),
  }));
  layers.sort((a, b) => b.harm / b.price - a.harm / a.price);
  let harmLeft = HARM_UNDONE * sum(layers.map(({ harm }) => harm));
  const spared = layers.filter(({ harm }) => {
    const isNeeded = harmLeft > 0;
    harmLeft -= harm;
    return isNeeded;
  });
  if (spared.length === 0) return undefined;
  const stated = present(dynamicQuantizationOf(model));
  return { ...stated, float_layers: [...stated.float_layers, ...spared.map(({ name }) => name)] };
}

/** For the original: all in int8, and then with more layers in float after each miss. */
function firstRounding({ missed, workload }: TechniqueContext): DynamicQuantization | undefined {
  const last = missed.at(-1);
  if (!last) return { float_layers: [], table_bits: 8 };
  return missed.length <= MOST_RETREATS ? withSensitiveLayersSpared(last, workload) : undefined;
}

/** No float layers, a four-bit table, and six-bit weights. What failed once may hold after more training. */
function narrowerRoundings({ model, candidate }: Student): DynamicQuantization[] {
  const stated = dynamicQuantizationOf(model);
  const bits = canHaveTableOf(model, 4) ? 4 : 8;
  const isAllInt8 = stated?.float_layers.length === 0;
  const narrower: DynamicQuantization[] = [];
  if (!isAllInt8 && candidate.moves.some(({ epochs }) => epochs)) {
    narrower.push({ table_bits: 8, ...stated, float_layers: [] });
  }
  if (stated && stated.table_bits > bits) narrower.push({ ...stated, table_bits: bits });
  if (stated && stated.weight_bits !== 6) narrower.push({ ...stated, weight_bits: 6 });
  return narrower;
}

/** Rounds weights, and scales activations as they come. */
export const QUANTIZATION: Technique = {
  name: 'int8',
  stage: 'at once',
  appliesTo: (_, { inRuntime }) => inRuntime,
  propose(student, context) {
    const isOriginal = student.candidate.moves.length === 0;
    const quantization = isOriginal
      ? firstRounding(context)
      : narrowerRoundings(student).at(context.missed.length);
    if (!quantization) return undefined;
    const model = student.model.clone();
    quantizeDynamically(model, quantization);
    return { model, move: { quantization } };
  },
  describe({ quantization }) {
    if (!quantization) return [];
    const floats = quantization.float_layers.length;
    const inFourBits = quantization.four_bit_layers;
    return [
      floats > 0 ? `int8, ${floats} in float` : 'int8',
      ...(quantization.table_bits < 8 ? [`${quantization.table_bits}-bit table`] : []),
      ...(inFourBits ? [`${inFourBits.length} layers in 4 bits`] : []),
      ...(!inFourBits && quantization.weight_bits === 6 ? ['6-bit weights'] : []),
    ];
  },
  recipeOf({ quantization, codesTable }, _epoch, { text }) {
    if (!quantization) return [];
    const { float_layers: ignore, weight_bits = 8, table_bits, four_bit_layers } = quantization;
    const common_words = codesTable ? text?.words.common(false) : undefined;
    const table: Record<string, number> = table_bits < 4 ? { code_bits: table_bits } : { table_bits };
    const settings = { ignore, weight_bits, ...table, ...definedOnly({ four_bit_layers, common_words }) };
    return [{ type: 'DynamicQuantizationModifier', settings }];
  },
};
