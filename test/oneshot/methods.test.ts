// Expected values come from test/oracles/oneshot_methods.py.
import fs from 'node:fs';
import path from 'node:path';
import {
  models,
  onesLike,
  readStateDict,
  saveCheckpoint,
  ScheduledModifierManager,
  tensor,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { compress, FAMILIES, logitsOf, savedDecoder, tinyDecoder } from '../decoder-helpers.js';
import { expectClose, fixture, root, scratch } from '../helpers.js';

const { rows, cases, mixtral, classes } = fixture('methods');
const stored = (name) => path.join(root, 'test/fixtures/methods', name);
const ids = tensor(rows, { dtype: 'int64' });
const logitsAt = (folder) => models.fromPretrained(folder).forward(ids.slice(0, 0, 4)).logits;
const sampleOf = (logits) => logits.slice(0, 0, 1).slice(2, 0, 6);
const errorAt = (folder, source) =>
  logitsAt(folder)
    .sub(logitsAt(stored(source)))
    .square()
    .mean()
    .item();

async function rerun(name) {
  const { source, modifier } = cases[name];
  return (await compress(stored(source), [modifier], { dataset: rows })).outputDir;
}

describe('as llm-compressor', () => {
  test.each(['log-equalization', 'spinquant'])('%s gives its weights', async (name) => {
    const ours = readStateDict(await rerun(name));
    expect(Object.keys(cases[name].weights)).toHaveLength(2);
    for (const [key, rowsOfWeight] of Object.entries(cases[name].weights))
      expectClose(ours[key].slice(0, 0, 2), rowsOfWeight, 1e-4);
  });

  test.each(['reap', 'quip', 'imatrix'])('%s gives its logits', async (name) => {
    expectClose(sampleOf(logitsAt(await rerun(name))), cases[name].logits, 1e-3);
  });

  test('owl gives each block its sparsity', async () => {
    const weights = Object.entries(readStateDict(await rerun('owl'))).filter(([key]) =>
      key.endsWith('up_proj.weight'),
    );
    expect(new Set(cases.owl.zeros).size).toBeGreaterThan(1);
    expect(weights.map(([, weight]) => weight.eq(0).to('float32').mean().item())).toEqual(cases.owl.zeros);
  });

  test('AutoRound errs about as little, and less than plain rounding', async () => {
    const plain = cases.autoround.modifier.replace('AutoRound', 'Quantization').replace(/, iters.*/, '}');
    const { source } = cases.autoround;
    const error = errorAt(await rerun('autoround'), source);
    expect(error).toBeLessThan(1.2 * cases.autoround.error);
    expect(error).toBeLessThan(0.8 * errorAt((await compress(stored(source), [plain])).outputDir, source));
  });

  test.each(Object.keys(cases))('reads the recipe that it saved for %s', (name) => {
    expect(ScheduledModifierManager.fromYaml(cases[name].saved).modifiers).toHaveLength(
      cases[name].modifier.split('\n').length,
    );
  });

  test.each(['quip', 'mixtral', 'by-head'])('loads the folder that it saved for %s', (name) => {
    expectClose(sampleOf(logitsAt(stored(`saved-${name}`))), cases[name].logits, 1e-3);
  });
});

test('fused experts and a Qwen3 classifier load', () => {
  expectClose(sampleOf(logitsAt(stored('mixtral'))), mixtral, 1e-4);
  const texts = ids.slice(0, 0, 2).clamp(0, 22);
  expectClose(
    models.fromPretrained(stored('classifier')).forward({ input_ids: texts, attention_mask: onesLike(texts) })
      .logits,
    classes,
    1e-4,
  );
});

describe.each(Object.entries(FAMILIES))('%s', (family, config) => {
  const rotations = ['gpt2', 'gemma3_text'].includes(family)
    ? []
    : ['SpinQuantModifier: {transform_type: random-hadamard}'];

  test.each([
    'SmoothQuantModifier: {}',
    'LogarithmicEqualizationModifier: {}',
    'QuIPModifier: {rotations: [v, u]}',
    ...rotations,
  ])('keeps its function under %s', async (modifier) => {
    const source = savedDecoder(config);
    const { outputDir } = await compress(source, [modifier]);
    const [before, after] = [source, outputDir].map(readStateDict);
    expect(Object.keys(before).some((key) => !after[key].equal(before[key]))).toBe(true);
    expectClose(logitsOf(models.fromPretrained(outputDir)), logitsOf(tinyDecoder(config)), 1e-3);
  });
});

test('a rotated model is saved and loaded as any other', async () => {
  const model = tinyDecoder();
  await compress(model, ['QuIPModifier: {}', 'GPTQModifier: {scheme: W8A8}']);
  const folder = scratch();
  saveCheckpoint(model, folder);
  expectClose(logitsOf(models.fromPretrained(folder)), logitsOf(model), 1e-4);
});

test.each([
  ['REAPPruningModifier: {sparsity: 0.25}', {}, /no mixture of experts/],
  ['REAPPruningModifier: {sparsity: 0.8}', FAMILIES.mixtral, /leaves 1 of 4/],
  ['SpinQuantModifier: {}', FAMILIES.gpt2, /RMSNorms/],
  ['SpinQuantModifier: {rotations: [R3]}', {}, /R1, R2/],
  ['AutoRoundModifier: {scheme: FP8}', {}, /integers/],
  ['GPTQModifier: {scheme: Q4_K}', {}, /multiple of 256.*Q4_0/],
  ['GPTQModifier: {scheme: W8A8}', FAMILIES.gpt2, /weights only/],
  ['QuantizationModifier: {scheme: FP8_BLOCK}', { hidden_size: 192 }, /128 does not divide its 192/],
  ['QuantizationModifier: {config_groups: {g: {weights: {signed: false}}}}', {}, /signed/],
  ['QuantizationModifier: {config_groups: {g: {weights: {num_bits: 4, type: float}}}}', {}, /NVFP4/],
  [
    'QuantizationModifier: {config_groups: {g: {weights: {}, format: marlin-24}}}',
    {},
    /marlin-24.*pack-quantized/,
  ],
])('%s is refused before anything is written', async (modifier, config, message) => {
  const folder = scratch();
  await expect(
    compress(savedDecoder(config), [modifier], { outputDir: path.join(folder, 'out') }),
  ).rejects.toThrow(message);
  expect(fs.readdirSync(folder)).toEqual([]);
});
