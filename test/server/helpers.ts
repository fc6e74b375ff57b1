// Small exported models for every task, and the command that serves them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { exportRuntime, models, rand, tensor } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { expect, onTestFinished } from 'vitest';
import { root, seeded } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const SCORER = { architectures: ['BertForSequenceClassification'] };
const CONFIGS = {
  embedder: { sparsetorch_task: 'feature-extraction' },
  reranker: { ...SCORER, sparsetorch_task: 'text-ranking', id2label: { 0: 'score' }, initializer_range: 0.5 },
  classifier: { ...SCORER, id2label: { 0: 'bad', 1: 'good', 2: 'other' }, initializer_range: 0.5 },
  tagger: { architectures: ['BertForTokenClassification'], id2label: { 0: 'B-A', 1: 'I-A', 2: 'B-B' } },
  answerer: { architectures: ['BertForQuestionAnswering'] },
  filler: { architectures: ['BertForMaskedLM'] },
  slow: {
    sparsetorch_task: 'feature-extraction',
    hidden_size: 256,
    intermediate_size: 2048,
    num_hidden_layers: 2,
  },
};

/** The folder of one of those, or of `images`. Each process exports it once. */
export async function exported(name) {
  const outputDir = path.join(process.env.TEST_PROJECTS, `served ${process.pid}`, name);
  if (fs.existsSync(outputDir)) return outputDir;
  if (name === 'images') {
    await exportRuntime(
      seeded(() => new models.ConvNet()),
      rand([2, 1, 28, 28]),
      { outputDir },
    );
  } else {
    const model = models.fromPretrained(tinyEncoder('bert', CONFIGS[name]));
    await exportRuntime(model, tensor([[2, 7, 3]], { dtype: 'int64' }), { outputDir });
  }
  return outputDir;
}

/** Open until the test ends. */
export async function open(name, options = {}) {
  const pipeline = await Pipeline.create({ modelPath: await exported(name), ...options });
  onTestFinished(() => pipeline.close());
  return pipeline;
}

/** Starts `serve` on a free port of the loopback address. It is killed when the test ends. */
export async function startServer(args, { script = path.join(root, 'dist/cli/main.js'), env = {} } = {}) {
  const child = spawn(process.execPath, [script, 'serve', ...args, '--port', '0', '--json'], {
    env: { ...process.env, ...env },
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const server = { child, log: '', exited: once(child, 'close') };
  child.stderr.on('data', (text) => (server.log += text));
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), server.exited]);
  if (typeof line !== 'string') throw new Error(server.log);
  return Object.assign(server, JSON.parse(line));
}

export const near = (values) => Array.from(values, (value) => expect.closeTo(value, 5));

export function unit(vector) {
  const length = Math.hypot(...vector);
  return Array.from(vector, (value) => value / length);
}
