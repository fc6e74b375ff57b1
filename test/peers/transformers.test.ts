// Every kind of output folder, loaded by transformers. PEER_PYTHON must have it and compressed-tensors.
import { execFileSync } from 'node:child_process';
import path from 'node:path';
import { models, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { compress, dataset, FAMILIES, logitsOf, savedDecoder } from '../decoder-helpers.js';
import { root } from '../helpers.js';

const python = process.env.PEER_PYTHON;
const quantized = (scheme) => [`QuantizationModifier: {scheme: ${scheme}, ignore: [lm_head]}`];
const FOR_ALL = {
  Q4_0: ['GPTQModifier: {scheme: Q4_0}'],
  W4A16: ['GPTQModifier: {scheme: W4A16, ignore: [lm_head]}'],
  pruned: ['SparseGPTModifier: {sparsity: 0.5}'],
  smoothed: ['SmoothQuantModifier: {}'],
};
const schemes = (names) => Object.fromEntries(names.split(' ').map((scheme) => [scheme, quantized(scheme)]));
// Of the other schemes, `oneshot` warns that transformers cannot read such experts.
const FOR_EXPERTS = { ...schemes('W8A16'), REAP: ['REAPPruningModifier: {sparsity: 0.25}'] };
const MORE = {
  llama: {
    ...schemes(
      'W8A8 W8A16 W4A16_ASYM W4A8 W4A4 W2A16 W3A16 W6A16 W4AFP8 FP8 FP8_DYNAMIC FP8_BLOCK NVFP4 NVFP4A16 MXFP4 MXFP4A16 MXFP8 MXFP8A16',
    ),
    rotated: ['SpinQuantModifier: {}', ...quantized('W4A16')],
    'a cache by head': [
      'QuantizationModifier: {kv_cache_scheme: {num_bits: 8, type: float, strategy: attn_head}}',
    ],
  },
  mixtral: FOR_EXPERTS,
  qwen3_moe: FOR_EXPERTS,
};
test.skipIf(!python)('transformers gives our logits', { timeout: 600_000 }, async () => {
  const cases = [];
  for (const [family, config] of Object.entries(FAMILIES)) {
    const source = savedDecoder({
      ...config,
      hidden_size: 128,
      intermediate_size: 128,
      moe_intermediate_size: 128,
    });
    for (const [name, recipe] of Object.entries({ ...FOR_ALL, ...MORE[family] })) {
      cases.push({ name: `${family}, ${name}`, source, folder: (await compress(source, recipe)).outputDir });
    }
  }
  const script = path.join(root, 'test/peers/transformers_logits.py');
  const args = [script, JSON.stringify(dataset[0]), ...cases.map(({ folder }) => folder)];
  const printed = execFileSync(python, args, { encoding: 'utf8', stdio: 'pipe', maxBuffer: Infinity });
  const results = JSON.parse(printed.trim().split('\n').at(-1));
  const faults = cases.flatMap(({ name, source, folder }, at) => {
    if (typeof results[at] === 'string') return `${name}: ${results[at]}`;
    const [ours, original] = [folder, source].map((own) => logitsOf(models.fromPretrained(own)).flatten());
    const error = ours.sub(tensor(results[at])).abs().mean().item();
    // An activation's extreme lies on a tie, which its last bit decides; and FP4 and MX weights become bfloat16 there.
    const allowed = /W\dA\d$|FP4|MXFP/.test(name) ? 0.7 * ours.sub(original).abs().mean().item() : 1e-4;
    return error < allowed ? [] : `${name}: off by ${error}, not within ${allowed}`;
  });
  expect(faults).toEqual([]);
});
