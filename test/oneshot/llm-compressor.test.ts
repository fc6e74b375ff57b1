// Expected values come from test/oracles/oneshot.py.
import fs from 'node:fs';
import path from 'node:path';
import { models, oneshot, readStateDict, ScheduledModifierManager, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { stageOf } from '../decoder-helpers.js';
import { expectClose, fixture, root, scratch } from '../helpers.js';

const { rows, methods, schemes } = fixture('oneshot');
const stored = (name) => path.join(root, 'test/fixtures/oneshot', name);
const recipeOf = (modifier) => stageOf(modifier.replaceAll('re:.*lm_head', 'lm_head'));
const inBlock = (state) =>
  Object.keys(state)
    .filter((name) => name.includes('.layers.'))
    .sort();

/** A scheme's arguments as compressed-tensors reads them; it writes its defaults out, and we do not. */
const MEANING = ['num_bits', 'type', 'symmetric', 'strategy', 'group_size', 'block_structure', 'dynamic'];
const meaningOf = (args) => args && MEANING.map((key) => args[key]);

/** FP4 has a code for -0, which compressed-tensors uses and we do not. */
function withoutNegativeZeros(packed) {
  const positive = (code) => (code === 8 ? 0 : code);
  return tensor(
    packed.data().map((byte) => positive(byte & 15) + 16 * positive(byte >> 4)),
    { shape: packed.shape },
  );
}

test.each(Object.entries(methods))("%s gives llm-compressor's weights", async (name, modifier) => {
  const model = models.fromPretrained(stored('dense'));
  const recipe = recipeOf(modifier);
  const ids = tensor(rows, { dtype: 'int64' });
  // With one batch, oneshot() fits each layer to the compressed ones before it, which llm-compressor does not.
  if (name.startsWith('awq')) await oneshot({ model, recipe, dataset: rows });
  else ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [ids] });

  const expected = readStateDict(stored(`${name}.safetensors`));
  const weights = model.namedParameters().filter(([key]) => key in expected);
  expect(weights).toHaveLength(9);
  for (const [key, weight] of weights) {
    const differing = weight
      .sub(expected[key])
      .abs()
      .gt(1e-4)
      .reshape(weight.size(0), -1)
      .any(1)
      .sum()
      .item();
    // Its unstructured SparseGPT prunes one weight more than asked, which changes that weight's row.
    expect(differing, key).toBeLessThanOrEqual(name === 'sparsegpt' ? 1 : 0);
  }
});

test.each(Object.entries(schemes))(
  '%s is stored as compressed-tensors stores it',
  async (name, { modifier, config }) => {
    const outputDir = scratch();
    await oneshot({ model: stored('dense'), recipe: recipeOf(modifier), outputDir });
    const ours = readStateDict(outputDir);
    const expected = readStateDict(stored(`${name}.safetensors`));
    expect(inBlock(ours)).toEqual(inBlock(expected));
    for (const key of inBlock(expected)) {
      expect([ours[key].dtype, ours[key].shape], key).toEqual([expected[key].dtype, expected[key].shape]);
      // Scales in float32 may differ in their last bit; codes may not differ at all.
      const theirs =
        /FP4/.test(name) && key.endsWith('_packed') ? withoutNegativeZeros(expected[key]) : expected[key];
      expectClose(ours[key], theirs, ours[key].dtype === 'float32' ? 1e-7 : 0);
    }

    const written = JSON.parse(
      fs.readFileSync(path.join(outputDir, 'config.json'), 'utf8'),
    ).quantization_config;
    const summary = ({ format, ignore, quant_method, quantization_status, config_groups }) => [
      [format, ignore, quant_method, quantization_status],
      Object.values(config_groups).map((group) => [
        group.targets,
        group.format,
        meaningOf(group.weights),
        meaningOf(group.input_activations),
      ]),
    ];
    expect(summary(written)).toEqual(summary(config));
  },
);
