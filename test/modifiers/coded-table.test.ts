import { exportRuntime, models, ones, ScheduledModifierManager, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { modelFor } from '../compress/texts.js';
import { captureWarnings, recipeOf, scratch } from '../helpers.js';

const TABLE = { vocab_size: 4096, hidden_size: 64 };

function rounded(settings, config = TABLE) {
  const model = models.fromPretrained(modelFor('BertModel', config));
  ScheduledModifierManager.fromYaml(recipeOf(`DynamicQuantizationModifier {${settings}}`)).apply(model);
  return model;
}

test('a recipe stores the table as codes, which the runtime reads as the checkpoint has them', async () => {
  captureWarnings();
  const input_ids = tensor([[2, 7, 900, 4000, 3]], { dtype: 'int64' });
  const sample = { input_ids, attention_mask: ones([1, 5], { dtype: 'int64' }) };
  const bytes = [];
  for (const settings of ['table_bits: 4', 'code_bits: 2', 'code_bits: 1, common_words: [7, 8]']) {
    const report = await exportRuntime(rounded(settings), sample, { outputDir: scratch() });
    expect(report.maxError).toBeLessThan(0.05);
    bytes.push(report.bytes);
  }
  const bytesPerBit = (TABLE.vocab_size * TABLE.hidden_size) / 8;
  expect(bytes[0] - bytes[1]).toBeGreaterThan(0.5 * bytesPerBit);
  expect(bytes[1] - bytes[2]).toBeGreaterThan(0.3 * bytesPerBit);
});

test.each([
  ['code_bits: 2, table_bits: 4', TABLE, 'either this or table_bits'],
  ['code_bits: 2', {}, '2,048 rows'],
  ['common_words: [7]', TABLE, 'code_bits'],
  ['code_bits: 1, common_words: [4096]', TABLE, 'must be ids'],
])('{%s} is refused', (settings, config, words) => {
  expect(() => rounded(settings, config)).toThrow(words);
});
