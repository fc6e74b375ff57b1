// Image models and ONNX folders from the hub, by name, against Python's recorded results and ONNX Runtime's.
import path from 'node:path';
import { data, models, noGrad, Pipeline } from 'sparsetorch';
import { expect, test } from 'vitest';
import { runNodeCases } from '../interchange/node-cases.js';
import { expectClose, fixture, root, runOnnx, scratch } from '../helpers.js';

const { top } = fixture('real-images');

test.each(Object.keys(top))("%s gives Python's top five", async (modelPath) => {
  const pipeline = await Pipeline.create({ task: 'image-classification', modelPath });
  const result = await pipeline.predict(path.join(root, 'test/fixtures/portrait.jpg'));
  await pipeline.close();
  expect(result.top).toEqual(
    top[modelPath].map(({ label, score }) => ({ label, score: expect.closeTo(score, 2) })),
  );
});

test("a folder that holds only ONNX gives ONNX Runtime's states, and the original's vectors", async () => {
  const name = 'Xenova/all-MiniLM-L6-v2';
  const tokenizer = data.Tokenizer.fromPretrained(name);
  const inputs = tokenizer.pad(
    await Promise.all(['A lovely town.', 'Where does the river end?'].map((text) => tokenizer.encode(text))),
  );
  const { last_hidden_state: states } = await runOnnx(
    path.join(await models.download(name), 'onnx/model.onnx'),
    inputs,
  );
  expectClose(
    noGrad(() => models.fromPretrained(name).forward(inputs)),
    states,
    1e-4,
  );
  const vectorOf = async (modelPath) => [
    ...(await (await Pipeline.create({ modelPath })).predict('A lovely town.', { normalize: true })),
  ];
  expect(await vectorOf(name)).toEqual(
    (await vectorOf('sentence-transformers/all-MiniLM-L6-v2')).map((value) => expect.closeTo(value, 4)),
  );
});

// test/oracles/onnx_nodes.py writes that file.
test.skipIf(!process.env.ONNX_NODE_TESTS)("all of the onnx package's node tests, the large ones too", () => {
  expect(runNodeCases(process.env.ONNX_NODE_TESTS, scratch()).failed).toEqual({});
});
