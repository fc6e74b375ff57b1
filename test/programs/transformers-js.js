// Prints what transformers.js makes of an exported folder, in float and in int8. It brings an ONNX Runtime of its own.
import { env, pipeline } from '@huggingface/transformers';

const [task, folder, ...texts] = process.argv.slice(2);
env.allowRemoteModels = false;
const results = {};
for (const dtype of ['fp32', 'q8']) {
  const run = await pipeline(task, folder, { dtype });
  const embed = async (input) => (await run(input, { pooling: 'mean' })).tolist();
  results[dtype] =
    task === 'feature-extraction'
      ? { together: await embed(texts), alone: await embed(texts[0]) }
      : await run(texts);
}
console.log(JSON.stringify(results));
