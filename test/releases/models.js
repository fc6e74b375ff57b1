// The tiny models and the run that the stored checkpoints are of.
import { arange, data, models, Trainer } from 'sparsetorch';

export const images = arange(8 * 16, { dtype: 'float32' })
  .square()
  .mul(0.37)
  .sin()
  .reshape(8, 1, 4, 4);
export const ids = arange(12).remainder(7).reshape(1, 12);

export const outputsOf = (model) =>
  model instanceof models.CausalLM ? model.forward(ids).logits : model.forward(images);

export function trainerFor(model, options) {
  return new Trainer({
    model,
    trainDataset: new data.TensorDataset(images, arange(8).remainder(2)),
    batchSize: 4,
    ...options,
  });
}
