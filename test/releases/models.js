// The tiny models and the run that the stored checkpoints are of.
import fs from 'node:fs';
import { arange, data, models, Pipeline, Trainer } from 'sparsetorch';
import { Model } from 'sparsetorch/runtime';

export const images = arange(8 * 16, { dtype: 'float32' })
  .square()
  .mul(0.37)
  .sin()
  .reshape(8, 1, 4, 4);
export const ids = arange(12).remainder(7).reshape(1, 12);

/** The sample from torch.export takes rows of six ids. */
export function outputsOf(model, name) {
  if (name === 'from-pt2') return model.forward(ids.reshape(2, 6));
  return model instanceof models.CausalLM ? model.forward(ids).logits.slice(2, 0, 8) : model.forward(images);
}

export function trainerFor(model, options) {
  return new Trainer({
    model,
    trainDataset: new data.TensorDataset(images, arange(8).remainder(2)),
    batchSize: 4,
    ...options,
  });
}

/** What the stored search was asked for. `stored` gives a sample's path. */
export const compressJob = (stored) => ({
  model: stored('classifier'),
  data: stored('texts.txt'),
  keep: 0.8,
  progress: false,
});

/** Releases have these from 0.3.0 on. */
const LATER_DEPLOYMENTS = [
  'learnt',
  'learnt/checkpoint',
  'skipping',
  'skipping-served',
  'shared-served',
  'imported-encoder',
  'imported-encoder/checkpoint',
];

/** The numbers that each stored deployment gives. */
export async function servedOutputs(stored) {
  const model = await Model.load(stored('runtime'));
  const { output } = await model.run({ input: { data: images.data(), shape: images.shape } });
  await model.close();
  const outputs = { runtime: [...output.data] };
  for (const name of ['searched', 'searched/checkpoint', 'searched/onnx']) {
    const pipeline = await Pipeline.create({ task: 'text-classification', modelPath: stored(name) });
    const results = await pipeline.predict(['a good film', 'the bad']);
    outputs[name] = results.flatMap(({ scores }) => Object.values(scores));
    await pipeline.close();
  }
  for (const name of LATER_DEPLOYMENTS.filter((own) => fs.existsSync(stored(own)))) {
    const pipeline = await Pipeline.create({ modelPath: stored(name) });
    const results = await pipeline.predict(['the very good film a bad film', 'w1 w5 w9 w2']);
    outputs[name] = results.flatMap((result) =>
      result.scores ? [...Object.values(result.scores), Number(result.unsure ?? -1)] : [...result],
    );
    await pipeline.close();
  }
  return outputs;
}
