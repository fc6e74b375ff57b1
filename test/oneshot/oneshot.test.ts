import fs from 'node:fs';
import path from 'node:path';
import { fullLike, models, nn, oneshot, readStateDict } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { compress, dataset, logitsOf, MOE, savedDecoder, stageOf, tinyDecoder } from '../decoder-helpers.js';
import { cliJson, expectClose, expectSameState, noise, scratch, seeded, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const IGNORE = 'ignore: [lm_head, "re:.*gate$"]';
const INT4 = `config_groups: {g: {targets: [Linear], weights: {num_bits: 4, strategy: group, group_size: 16}}}, ${IGNORE}`;
const configOf = (folder) => JSON.parse(fs.readFileSync(path.join(folder, 'config.json'), 'utf8'));
const errorOf = (model, dense) => logitsOf(model).sub(logitsOf(dense)).square().mean().item();
const linears = (model) => model.namedModules().filter(([name]) => name.endsWith('_proj'));

describe.each([
  ['dense', {}],
  ['MoE', MOE],
])('a %s model', (_, config) => {
  test.each([
    ['W8A8', 'int-quantized'],
    ['W4A16', 'pack-quantized'],
    ['W4A16_ASYM', 'pack-quantized'],
    ['FP8_DYNAMIC', 'float-quantized'],
    ['FP8', 'float-quantized'],
    ['NVFP4', 'nvfp4-pack-quantized'],
  ])('in %s reads back as it was written', async (scheme, format) => {
    const model = tinyDecoder({
      ...config,
      hidden_size: 128,
      intermediate_size: 128,
      moe_intermediate_size: 128,
    });
    const { outputDir } = await compress(model, [`QuantizationModifier: {scheme: ${scheme}, ${IGNORE}}`]);
    expect(configOf(outputDir).quantization_config.format).toBe(format);
    expectClose(logitsOf(models.fromPretrained(outputDir)), logitsOf(model), 1e-4);
  });

  test('keeps its float outputs under smoothing', async () => {
    const [model, dense] = [tinyDecoder(config), tinyDecoder(config)];
    await compress(model, ['SmoothQuantModifier: {smoothing_strength: 0.8}']);
    expectClose(logitsOf(model), logitsOf(dense), 1e-4);
    const changed = linears(model).filter(
      ([name, { weight }]) => !weight.equal(dense.getSubmodule(name).weight),
    );
    expect(changed.map(([name]) => name)).toEqual(
      linears(model)
        .map(([name]) => name)
        .filter((name) => !/(o|down)_proj/.test(name)),
    );
  });

  test.each(['GPTQModifier', 'AWQModifier'])('errs less with %s than with plain rounding', async (type) => {
    const outlying = (seed) => {
      // With every expert in use, no token's route can flip and drown the difference.
      const model = tinyDecoder({ ...config, num_experts_per_tok: 4 }, seed);
      for (const [name, gain] of model.namedParameters())
        if (name.endsWith('layernorm.weight')) gain.detach().fill_(0.3).slice(0, 0, 3).fill_(3);
      return model;
    };
    const errors = { [type]: 0, QuantizationModifier: 0 };
    for (let seed = 0; seed < 8; seed++) {
      for (const method of Object.keys(errors)) {
        const model = outlying(seed);
        await compress(model, [`${method}: {${INT4}}`]);
        errors[method] += errorOf(model, outlying(seed));
      }
    }
    expect(errors[type]).toBeLessThan(0.8 * errors.QuantizationModifier);
  });

  test.each(['GPTQModifier', 'AWQModifier', 'QuantizationModifier'])(
    'keeps every zero through %s',
    async (type) => {
      const pruned = await compress(savedDecoder(config), [
        'SparseGPTModifier: {sparsity: 0.5, block_size: 16}',
      ]);
      const before = models.fromPretrained(pruned.outputDir);
      const after = models.fromPretrained(
        (await compress(pruned.outputDir, [`${type}: {${INT4}}`])).outputDir,
      );
      expect(pruned.sparsity).toBeCloseTo(0.5, 2);
      for (const [name, { weight }] of linears(before))
        expect(after.getSubmodule(name).weight.mul(weight.eq(0)).abs().max().item()).toBe(0);
    },
  );
});

test('an expert that no token reaches gets finite scales', async () => {
  const model = tinyDecoder({ ...MOE, num_experts: 16, num_experts_per_tok: 1 });
  const { outputDir } = await compress(model, [`GPTQModifier: {scheme: FP8, ${IGNORE}}`], {
    dataset: [[1, 2]],
  });
  const scales = Object.entries(readStateDict(outputDir)).filter(([name]) => /experts.*_scale$/.test(name));
  expect(scales).toHaveLength(16 * 3 * 2);
  for (const [, scale] of scales) expect(scale.isfinite().logicalAnd(scale.gt(0)).all().item()).toBeTruthy();
});

test('ignored tensors keep their bytes, and tied ones stay tied', async () => {
  const source = savedDecoder({ tie_word_embeddings: true }, 'bfloat16');
  const { outputDir } = await compress(source, [
    'GPTQModifier: {scheme: W8A8, ignore: [lm_head, "re:.*down_proj"]}',
  ]);
  const [before, after] = [source, outputDir].map((folder) =>
    Object.fromEntries(
      Object.entries(readStateDict(folder)).filter(([name]) => /norm|embed|down|lm_head/.test(name)),
    ),
  );
  expect(Object.values(after).map(({ dtype }) => dtype)).toEqual(Array(8).fill('bfloat16'));
  expect(after).toEqual(
    Object.fromEntries(
      Object.entries(before).map(([name, value]) => [name, expect.toSatisfy((other) => value.equal(other))]),
    ),
  );
});

test.each(['SparseGPTModifier', 'WandaPruningModifier'])(
  '%s prunes 2:4 into a smaller file, and keeps an earlier mask',
  async (type) => {
    const source = savedDecoder();
    const { outputDir, bytes } = await compress(source, [`${type}: {sparsity: 0.5, mask_structure: "2:4"}`], {
      sparseBitmask: true,
    });
    expect(bytes).toBeLessThan(0.75 * fs.statSync(path.join(source, 'model.safetensors')).size);
    const again = await compress(outputDir, [`${type}: {sparsity: 0.75, preserve_sparsity_mask: true}`]);
    expect(again.sparsity).toBeCloseTo(0.75, 2);
    const further = models.fromPretrained(again.outputDir);
    for (const [name, { weight }] of linears(models.fromPretrained(outputDir))) {
      expect(new Set(weight.eq(0).view([-1, 4]).sum(1).tolist())).toEqual(new Set([2]));
      expect(further.getSubmodule(name).weight.mul(weight.eq(0)).abs().max().item()).toBe(0);
    }
  },
);

test('a quantized KV cache stores its scales', async () => {
  const model = tinyDecoder();
  const { outputDir } = await compress(model, [
    'QuantizationModifier: {kv_cache_scheme: {num_bits: 8, type: float, strategy: tensor}}',
  ]);
  expect(Object.keys(readStateDict(outputDir))).toContain('model.layers.1.self_attn.v_scale');
  expect(errorOf(model, tinyDecoder())).toBeGreaterThan(0);
  expectClose(logitsOf(models.fromPretrained(outputDir)), logitsOf(model), 1e-4);
});

test('an interrupted run goes on from its last block, to the same weights', async () => {
  const [source, outputDir, recipe] = [
    savedDecoder(),
    path.join(scratch(), 'out'),
    [`GPTQModifier: {${INT4}}`],
  ];
  const stoppingAfter = (blocks) => ({
    outputDir,
    signal: {
      get aborted() {
        return blocks-- <= 0;
      },
    },
  });
  expect(await compress(source, recipe, stoppingAfter(2))).toMatchObject({ finished: false });
  expect(fs.existsSync(outputDir)).toBe(false);
  expect(await compress(source, recipe, stoppingAfter(2))).toMatchObject({ finished: true });
  expectSameState(
    models.fromPretrained(outputDir),
    models.fromPretrained((await compress(source, recipe)).outputDir),
  );
});

test('batches give what one pass gives, for a Module of your own', async () => {
  const make = () => seeded(() => new nn.Sequential(new nn.Linear(16, 16), new nn.Linear(16, 4)));
  const [whole, batched, x] = [make(), make(), noise(64, 16)];
  const recipe = stageOf('SparseGPTModifier: {sparsity: 0.5}');
  expect(await oneshot({ model: whole, recipe, dataset: [x] })).toMatchObject({ sparsity: 0.5 });
  await oneshot({ model: batched, recipe, dataset: x.split(32) });
  expectClose(batched.getSubmodule('0').weight, whole.getSubmodule('0').weight, 1e-4);
});

test('the command compresses an encoder from a text file', async () => {
  const [source, output] = [tinyEncoder(), scratch()];
  const flags = [
    '--dataset',
    writeFile('a.csv', 'text\nthe film was good\nbob lives in rome\n'),
    '--recipe',
    writeFile('r.yaml', stageOf('GPTQModifier: {scheme: W8A8}')),
  ];
  expect(await cliJson(['oneshot', '--model', source, '--output-dir', output, ...flags])).toMatchObject({
    finished: true,
  });
  const name = 'bert.encoder.layer.0.output.dense';
  expect(readStateDict(output)[`${name}.weight`].dtype).toBe('int8');
  // Rounding errs by up to half a step, and GPTQ may move a weight by a few more to make up for the others.
  const original = models.fromPretrained(source).getSubmodule(name).weight;
  const step = original.abs().amax(1, { keepdim: true }).div(127.5);
  const errors = models.fromPretrained(output).getSubmodule(name).weight.sub(original).div(step).abs();
  expect(errors.mean().item()).toBeGreaterThan(0.2);
  expect(errors.mean().item()).toBeLessThan(0.5);
  expect(errors.max().item()).toBeLessThan(3);
});

test.each([
  ['GPTQModifier: {scheme: W4A16}', {}, /q_proj.*128/],
  ['GPTQModifier: {scheme: W4A61}', {}, /W4A16/],
  ['GPTQModifier: {scheme: W8A8, targets: [Linaer]}', {}, /Linaer/],
  ['GPTQModifier: {scheme: W8A8}', { dataset: undefined }, /needs calibration data/],
  ['SparseGPTModifier: {sparsity: [0.5]}', { dataset }, /1 entries/],
])('%s is refused before anything is written', async (modifier, options, message) => {
  const folder = scratch();
  await expect(
    compress(savedDecoder(), [modifier], { ...options, outputDir: path.join(folder, 'out') }),
  ).rejects.toThrow(message);
  expect(fs.readdirSync(folder)).toEqual([]);
});

test('rounding breaks the tie at a negative extreme by division, as compressed-tensors does', async () => {
  const model = seeded(() => new nn.Sequential(new nn.Linear(1, 200, { bias: false })));
  const weight = model.parameters()[0].detach();
  weight.copy_(weight.abs().neg());
  const scale = weight.abs().div(fullLike(weight, 7.5));
  const expected = weight.div(scale).round().mul(scale);
  await oneshot({
    model,
    recipe: stageOf(
      'QuantizationModifier: {config_groups: {g: {targets: [Linear], weights: {num_bits: 4, strategy: channel}}}}',
    ),
  });
  expectClose(weight, expected, 0);
});
