// Our GGUF files in llama.cpp. PEER_LLAMA_CPP is a folder in which node-llama-cpp is installed.
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { data, exportGguf, models, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { chatDecoder, compress, dataset, GGUF_CASES } from '../decoder-helpers.js';
import { scratch } from '../helpers.js';

const folder = process.env.PEER_LLAMA_CPP;
const library =
  folder &&
  (await import(pathToFileURL(path.join(folder, 'node_modules/node-llama-cpp/dist/index.js')).href));
const llama = await library?.getLlama({ gpu: false, build: 'never' });

function load(source, options) {
  const modelPath = path.join(scratch(), 'model.gguf');
  exportGguf(source, modelPath, options);
  return llama.loadModel({ modelPath });
}

/** The total difference between its probabilities for the next token and ours. */
async function distanceOf(source, options) {
  const [ids] = dataset;
  const model = await load(source, options);
  const context = await model.createContext({ contextSize: 64, threads: 1, flashAttention: false });
  const last = [
    ids.at(-1),
    { generateNext: { probabilities: true, options: { temperature: 1, topK: 0, topP: 1 } } },
  ];
  const { probabilities } = (await context.getSequence().controlledEvaluate([...ids.slice(0, -1), last])).at(
    -1,
  ).next;
  await model.dispose();
  const ours = models
    .fromPretrained(source)
    .forward(tensor([ids], { dtype: 'int64' }))
    .logits.select(1, -1)
    .softmax(1)
    .data();
  return ours.reduce((total, share, id) => total + Math.abs(share - (probabilities.get(id) ?? 0)), 0);
}

describe.skipIf(!folder)('llama.cpp', () => {
  test.each(Object.entries(GGUF_CASES))('gives our probabilities for %s', async (_, config) => {
    expect(await distanceOf(chatDecoder(config), { type: 'F32' })).toBeLessThan(0.005);
  });

  test.each(['Q8_0', 'Q4_0', 'Q4_1', 'Q5_0', 'Q4_K', 'Q5_K', 'Q6_K'])(
    'runs %s as we rounded it',
    async (scheme) => {
      const { outputDir } = await compress(chatDecoder({ hidden_size: 256, initializer_range: 0.04 }), [
        `GPTQModifier: {scheme: ${scheme}}`,
      ]);
      // It rounds activations to 8 bits.
      expect(await distanceOf(outputDir)).toBeLessThan(0.03);
    },
  );

  test.each([false, true])(
    'tokenizes as we do, and knows the end tokens (pieces: %s)',
    async (usesPieces) => {
      const source = chatDecoder({}, { usesPieces });
      const model = await load(source);
      const text = 'in the rain,  a thé 12\n';
      const ours = await data.Tokenizer.fromPretrained(source).encode(text);
      expect([model.tokens.bos, ...model.tokenize(text)]).toEqual(ours.map(({ id }) => id));
      expect([1, 2, 3].map((id) => model.isEogToken(id))).toEqual([false, true, true]);
    },
  );
});
