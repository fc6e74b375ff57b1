import { InputError, printable } from '../common/errors.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { inputShapeIn } from '../runtime/format/config.js';
import { ones, onesLike, rand, randint } from '../tensor/create.js';
import { isDType, isFloat } from '../tensor/dtype.js';
import { withSeed } from '../tensor/random.js';

/** By default: one input, of 128 tokens or of the size that the model was trained at. */
export interface SampleSizes {
  batchSize?: number;
  sequenceLength?: number;
  imageSize?: number;
  /** Each input's shape and dtype, as `2x13,2x4:int64`. */
  inputShapes?: string;
}

/** Floats are random, and whole numbers are 1, which is a valid id and mask. */
function inputsShaped(shapes: string): Inputs {
  return shapes.split(',').map((text) => {
    const [, sizes, dtype = 'float32'] = /^\s*([1-9]\d*(?:x[1-9]\d*)*)(?::(\w+))?\s*$/.exec(text) ?? [];
    if (!sizes || !isDType(dtype)) {
      throw new InputError(
        `--input-shapes takes each input's sizes and any dtype, as 2x13,2x4:int64, but got '${printable(text)}'.`,
      );
    }
    return (isFloat(dtype) ? rand : ones)(sizes.split('x').map(Number), { dtype });
  });
}

/** Random inputs of the kind that the model's config describes. */
export function sampleInputs(
  model: Module,
  { batchSize = 1, sequenceLength, imageSize, inputShapes }: SampleSizes = {},
): Inputs {
  const config = provenanceOf(model).config ?? {};
  return withSeed(0, (): Inputs => {
    if (inputShapes) return inputsShaped(inputShapes);
    if (typeof config.vocab_size === 'number' && !abilitiesOf(model).isImported) {
      const { maxTokens = Infinity, textInputs = [] } = abilitiesOf(model);
      const ids = randint(0, config.vocab_size, [batchSize, sequenceLength ?? Math.min(128, maxTokens)]);
      return textInputs.includes('attention_mask')
        ? { input_ids: ids, attention_mask: onesLike(ids) }
        : { input_ids: ids };
    }
    const saved = inputShapeIn(config);
    const own = abilitiesOf(model).sample?.(batchSize, sequenceLength, imageSize ?? saved?.[1]);
    if (own) return own;
    const shape = imageSize === undefined ? saved : [saved?.[0] ?? 3, imageSize, imageSize];
    if (!shape) {
      throw new InputError(
        'Nothing says what inputs this model takes. Pass --image-size, or --input-shapes.',
      );
    }
    return rand([batchSize, ...shape]);
  });
}
