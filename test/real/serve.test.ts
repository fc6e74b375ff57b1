// A hub model by its name, asked by Python's own client on the loopback address.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { Pipeline } from 'sparsetorch';
import { expect, test } from 'vitest';
import { root } from '../helpers.js';
import { exported, near, open, startServer } from '../server/helpers.js';

const MINILM = 'sentence-transformers/all-MiniLM-L6-v2';
const TEXTS = ['a good film', 'ann lives in paris'];
const PACKAGES = path.join(root, 'build/python-clients');
const python = (...args) =>
  promisify(execFile)('python3', args, {
    env: { ...process.env, PYTHONPATH: PACKAGES, HF_HUB_DISABLE_TELEMETRY: '1', NO_PROXY: '127.0.0.1' },
  });

test("huggingface_hub's InferenceClient gets every task's answers", async () => {
  if (!fs.existsSync(path.join(PACKAGES, 'huggingface_hub'))) {
    await python(
      '-m',
      'pip',
      'install',
      '--quiet',
      '--no-compile',
      '--target',
      PACKAGES,
      'huggingface_hub',
      'numpy',
    );
  }
  const folders = [];
  for (const name of ['classifier', 'tagger', 'answerer', 'filler', 'images'])
    folders.push(await exported(name));
  const { url } = await startServer([MINILM, ...folders, '--api-key', 'key']);
  const image = path.join(root, 'test/fixtures/portrait.jpg');
  const answers = JSON.parse(
    (await python(path.join(root, 'test/real/inference_client.py'), url, image)).stdout,
  );

  const embedder = await Pipeline.create({ modelPath: MINILM });
  const vectors = await embedder.predict(TEXTS).finally(() => embedder.close());
  const answerOf = async (name, input) => (await open(name)).predict(input);
  const { label, score } = await answerOf('classifier', TEXTS[0]);
  expect(answers).toMatchObject({
    vectors: vectors.map(near),
    similarities: near([1, vectors[0].reduce((total, value, at) => total + value * vectors[1][at], 0)]),
    classes: [{ label, score }, {}, {}],
    best: [{ label, score }],
    entities: (await answerOf('tagger', TEXTS[1])).entities.map((one) => ({
      entity_group: one.label,
      word: one.text,
    })),
    answer: await answerOf('answerer', { question: 'where', context: TEXTS[1] }),
    fills: (await answerOf('filler', 'a [MASK] film')).masks[0].map(({ token }) => ({ token_str: token })),
    image: (await answerOf('images', image)).top,
  });
});
