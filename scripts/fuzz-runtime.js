// @ts-check
// npm run fuzz [-- SECONDS]: fuzzes the engine's loader and its kernels with libFuzzer, AddressSanitizer and UBSan.
// It needs Clang, with its sanitizers' libraries. What it finds, and what it has learnt, stays in build/fuzz.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { exportRuntime, manualSeed, models, nn, rand, randint } from 'sparsetorch';
import { buildEngine } from '../dist/setup/build-engine.js';

const FOLDER = 'build/fuzz';
const CORPUS = path.join(FOLDER, 'corpus');
const seconds = process.argv[2] ?? '300';

/** @type {(name: string, model: nn.Module, sample: any) => Promise<void>} */
async function addSeeds(name, model, sample) {
  for (const int8 of [false, true]) {
    const outputDir = fs.mkdtempSync(path.join(FOLDER, 'export-'));
    await exportRuntime(model.eval(), sample, { outputDir, int8 });
    fs.renameSync(path.join(outputDir, 'runtime.safetensors'), path.join(CORPUS, `${name}-${int8}`));
    fs.rmSync(outputDir, { recursive: true });
  }
}

fs.mkdirSync(CORPUS, { recursive: true });
manualSeed(0);
const sizes = {
  vocab_size: 8,
  hidden_size: 32,
  num_hidden_layers: 1,
  num_attention_heads: 2,
  intermediate_size: 32,
  max_position_embeddings: 16,
  pad_token_id: 0,
};
const ENCODERS = {
  bert: {},
  mpnet: {},
  modernbert: {},
  'deberta-v2': { relative_attention: true, pos_att_type: 'p2c|c2p', position_buckets: 4 },
};
for (const [type, settings] of Object.entries(ENCODERS)) {
  await addSeeds(
    type,
    new models.TextModel({ model_type: type, ...sizes, ...settings }),
    randint(2, 8, [2, 6]),
  );
}
const images = new nn.Sequential(
  new nn.Conv2d(3, 16, 3, { padding: 1 }),
  new nn.ReLU(),
  new nn.MaxPool2d(2),
  new nn.Conv2d(16, 16, 3, { padding: 1, groups: 16 }),
  new nn.Conv2d(16, 16, 3),
  new nn.Flatten(),
  new nn.Linear(64, 32),
);
for (const weight of images.parameters()) weight.detach().mul_(rand(weight.shape).gt(0.7));
await addSeeds('images', images, rand([2, 3, 8, 8]));

process.env.CXX ||= 'clang++';
const fuzzer = path.join(FOLDER, 'fuzzer');
await buildEngine('fuzzer', fuzzer);
const flags = [
  `-max_total_time=${seconds}`,
  '-rss_limit_mb=8192',
  '-timeout=60',
  `-artifact_prefix=${FOLDER}/`,
];
process.exitCode = spawnSync(fuzzer, [...flags, CORPUS], { stdio: 'inherit' }).status ?? 1;
