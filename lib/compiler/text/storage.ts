// The form that each weight of a text model takes in the runtime: floats, int8 or fewer bits.
import { SLOTS } from '../../algorithms/quantization/attach.js';
import { dynamicQuantizationOf, highestLevels } from '../../algorithms/quantization/dynamic.js';
import { FakeQuantize } from '../../algorithms/quantization/fake-quantize.js';
import { fourBitRows, isWorthInt8, quantizeRows } from '../../algorithms/quantization/rows.js';
import { memberOf } from '../../common/errors.js';
import { getOrAdd, present } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type Draft, rewritten } from './draft.js';
import { packedTableOf, type StoredRows } from './word-table.js';

/** The rows of a layer's weight or bias that its draft has. */
export function rowsOfPart({ part }: Draft, values: Tensor): Tensor {
  return part ? values.indexSelect(0, tensor(part, { dtype: 'int64', device: values.device })) : values;
}

/** Rounds as the model's quantizers and its config say. With `quantizesAll`, float layers become int8 too. */
export function withStoredWeights(last: Draft, model: Module, quantizesAll: boolean): Draft {
  const modules = new Map(model.namedModules({ removeDuplicate: false }));
  const highestLevelOf = highestLevels(model, quantizesAll);
  const { four_bit_layers: fourBitLayers = [], table_bits: wordBits = 8 } =
    dynamicQuantizationOf(model) ?? {};

  const weightOf = (draft: Draft, suitsInt8: (weight: Tensor) => boolean): StoredRows => {
    const { name = '' } = draft;
    const quantizer = memberOf(modules.get(name), SLOTS.weight);
    const isQuantized = quantizer instanceof FakeQuantize;
    const whole = present(draft.weight);
    const weight = rowsOfPart(draft, isQuantized ? quantizer.forward(whole) : whole);
    const highest = highestLevelOf(name);
    if (!(isQuantized || highest !== undefined) || !suitsInt8(weight)) return { weight };
    if (fourBitLayers.includes(name)) {
      const { levels, scales } = fourBitRows(weight);
      return { weight: levels.to('int8'), scales: scales.flatten() };
    }
    // Only a Linear's weight is stored in fewer bits.
    return quantizeRows(weight, draft.op === 'linear' ? highest : undefined);
  };

  // A layer that several blocks share is rounded once.
  const layers = new Map<string, Partial<Draft>>();
  const linear = (draft: Draft): Draft => ({
    ...draft,
    ...getOrAdd(layers, `${draft.name} ${draft.part?.[0]}`, () => ({
      ...weightOf(draft, isWorthInt8),
      bias: draft.bias && rowsOfPart(draft, draft.bias),
    })),
  });

  const lookup = (draft: Draft): Draft => {
    const { index } = draft;
    // The other tables are small, and have a few large values. They are worth rounding only beside packed words.
    const isRounded = index === 'input_ids' || (wordBits < 8 && index === 'positions');
    if (wordBits === 8 || index !== 'input_ids') return { ...draft, ...weightOf(draft, () => isRounded) };
    const [first, ...others] = packedTableOf(present(draft.weight), wordBits);
    return others.reduce(
      (total: Draft, rows): Draft => ({ ...draft, ...rows, postOps: [{ op: 'add', input: total }] }),
      { ...draft, ...first },
    );
  };

  return rewritten(last, (draft) => {
    if (draft.op === 'linear') return linear(draft);
    return draft.op === 'lookup' ? lookup(draft) : draft;
  });
}
