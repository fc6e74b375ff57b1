import { InputError } from '../common/errors.js';
import { abilitiesOf } from '../nn/abilities.js';
import { heritageOf, inputShapeIn } from '../nn/heritage.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { onesLike, rand, randint } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';

/** By default: one input, of 128 tokens or of the size that the model was trained at. */
export interface SampleSizes {
  batchSize?: number;
  sequenceLength?: number;
  imageSize?: number;
}

/** Random inputs of the kind that the model's config describes. */
export function sampleInputs(
  model: Module,
  { batchSize = 1, sequenceLength, imageSize }: SampleSizes = {},
): Inputs {
  const config = heritageOf(model).config ?? {};
  return withSeed(0, (): Inputs => {
    if (typeof config.vocab_size === 'number') {
      const { maxTokens = Infinity, textInputs = [] } = abilitiesOf(model);
      const ids = randint(0, config.vocab_size, [batchSize, sequenceLength ?? Math.min(128, maxTokens)]);
      return textInputs.includes('attention_mask')
        ? { input_ids: ids, attention_mask: onesLike(ids) }
        : { input_ids: ids };
    }
    const saved = inputShapeIn(config);
    const shape = imageSize === undefined ? saved : [saved?.[0] ?? 3, imageSize, imageSize];
    if (!shape) throw new InputError('Nothing says what inputs this model takes. Pass --image-size.');
    return rand([batchSize, ...shape]);
  });
}
