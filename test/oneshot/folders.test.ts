// What goes into a one-shot run, and what its folder holds.
import fs from 'node:fs';
import path from 'node:path';
import { data, models, readStateDict, saveCheckpoint, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { chatDecoder, compress, FAMILIES, logitsOf, savedDecoder, tinyDecoder } from '../decoder-helpers.js';
import { expectClose, scratch, writeFile } from '../helpers.js';

const textOf = (folder, name) => fs.readFileSync(path.join(folder, name), 'utf8');
const editConfig = (folder, changes) =>
  fs.writeFileSync(
    path.join(folder, 'config.json'),
    JSON.stringify({ ...JSON.parse(textOf(folder, 'config.json')), ...changes }),
  );

describe('calibration sees the tokens of', () => {
  const messages = [
    { role: 'user', content: 'the rain' },
    { role: 'assistant', content: 'in a' },
  ];
  const templated = '<s><|turn|>user: the rain</s><|turn|>assistant: in a</s>';
  const lines = (record) => () => writeFile('a.jsonl', `${JSON.stringify(record)}\n`);
  const padded = (ids, before) => ({
    input_ids: [...Array(before).fill(0), ...ids, 0, 0],
    attention_mask: [...Array(before).fill(0), ...ids.map(() => 1), 0, 0],
  });
  const inTensors = (record) =>
    Object.fromEntries(Object.entries(record).map(([key, row]) => [key, tensor([row], { dtype: 'int64' })]));

  async function seenIn(source, dataset) {
    const model = models.fromPretrained(source);
    const seen = [];
    model.model.embed_tokens.registerForwardPreHook((_, [ids]) => void seen.push(ids.tolist()[0]));
    await compress(model, ['WandaPruningModifier: {sparsity: 0.5}'], { dataset });
    return seen[0];
  }

  test.each([
    ['a file of messages', lines({ messages })],
    [
      'content in parts',
      lines({ messages: [{ role: 'user', content: [{ type: 'text', text: 'the rain' }] }, messages[1]] }),
    ],
    [
      'ShareGPT',
      lines({
        conversations: [
          { from: 'Human ', value: 'the rain' },
          { from: 'gpt', value: 'in a' },
        ],
      }),
    ],
    ['a prompt and its completion', lines({ prompt: [messages[0]], completion: [messages[1]] })],
    [
      'messages in CSV',
      () => writeFile('a.csv', `id,messages\n1,"${JSON.stringify(messages).replaceAll('"', '""')}"\n`),
    ],
    ['text that is templated already', () => writeFile('a.json', JSON.stringify([templated]))],
    ['a file of ids', (ids) => lines({ input_ids: ids })()],
    ['a list of { text }', () => [{ text: templated }]],
    ['a list of { messages }', () => [{ messages }]],
    ['a list of conversations', () => [messages]],
    ['a list of padded ids', (ids) => [padded(ids, 0)]],
    ['a batch that is padded on both sides', (ids) => [inTensors(padded(ids, 3))]],
  ])('%s, and no others', async (_, datasetOf) => {
    const source = chatDecoder();
    const ids = (await data.Tokenizer.fromPretrained(source).encode(templated.slice('<s>'.length))).map(
      ({ id }) => id,
    );
    expect(ids.slice(0, 2)).toEqual([1, 3]);
    expect(await seenIn(source, datasetOf(ids))).toEqual(ids);
  });

  test.each([
    [[[1, 320]], /dataset\[0\], 320 is no token id/],
    [[{ words: 'a' }], /a sample must be text/],
    [[[{ role: 'user', content: [{ type: 'image_url' }] }]], /image_url/],
  ])('nothing in %j', (dataset, message) => expect(seenIn(chatDecoder(), dataset)).rejects.toThrow(message));
});

test("Linear reaches no router, and transformers 5's names reach Mixtral's layers", async () => {
  const ignore = 'ignore: [lm_head, "re:.*mlp.experts.*up_proj"]';
  const { outputDir } = await compress(savedDecoder(FAMILIES.mixtral), [
    'WandaPruningModifier: {sparsity: 0.5}',
    `QuantizationModifier: {scheme: W8A8, ${ignore}}`,
  ]);
  const state = readStateDict(outputDir);
  const [router, gate, up] = ['gate', 'experts.0.w1', 'experts.0.w3'].map(
    (name) => state[`model.layers.0.block_sparse_moe.${name}.weight`],
  );
  expect([router.dtype, gate.dtype, up.dtype]).toEqual(['float32', 'int8', 'float32']);
  expect(router.eq(0).any().item()).toBeFalsy();
});

test('numbers keep their spelling', async () => {
  const source = savedDecoder(FAMILIES.mixtral);
  fs.writeFileSync(
    path.join(source, 'config.json'),
    textOf(source, 'config.json').replace('{', '{"mine": [2.0], "attention_dropout": 0,'),
  );
  const saved = scratch();
  saveCheckpoint(models.fromPretrained(source), saved);
  for (const folder of [
    saved,
    (await compress(source, ['WandaPruningModifier: {sparsity: 0.5}'])).outputDir,
  ]) {
    expect(textOf(folder, 'config.json').replace(/\s/g, '')).toMatch(
      /"mine":\[2\.0\],"attention_dropout":0,.*"router_jitter_noise":0\.0/,
    );
  }
});

test('a stored head wins over the tied flag', () => {
  const source = savedDecoder();
  editConfig(source, { tie_word_embeddings: true });
  expectClose(logitsOf(models.fromPretrained(source)), logitsOf(tinyDecoder()), 0);
});

test("generation stops at generation_config.json's end tokens", () => {
  const source = savedDecoder({ eos_token_id: 63 });
  const [first] = models.fromPretrained(source).generate([1, 2]);
  fs.writeFileSync(
    path.join(source, 'generation_config.json'),
    JSON.stringify({ eos_token_id: [63, first] }),
  );
  expect(models.fromPretrained(source).generate([1, 2])).toEqual([first]);
});

test('the layers of a quantized checkpoint that a recipe leaves out keep their bytes', async () => {
  const first = await compress(savedDecoder({}, 'bfloat16'), [
    'QuantizationModifier: {scheme: FP8, ignore: [lm_head]}',
  ]);
  const second = await compress(first.outputDir, [
    'QuantizationModifier: {scheme: W8A8, targets: ["re:.*down_proj"]}',
  ]);
  const [before, after] = [first, second].map(({ outputDir }) =>
    Object.entries(readStateDict(outputDir)).flatMap(([name, values]) =>
      name.includes('down_proj') ? [] : [[name, values.dtype, [...values.bytes()]]],
    ),
  );
  expect(after.sort()).toEqual(before.sort());
  expectClose(
    logitsOf(models.fromPretrained(second.outputDir)),
    logitsOf(models.fromPretrained(first.outputDir)),
    0.5,
  );
});

test('an inherited recipe that cannot be read is kept, and stops nothing', async () => {
  const source = savedDecoder();
  fs.writeFileSync(path.join(source, 'recipe.yaml'), 'a_stage:\n  a_modifiers:\n    FutureModifier: {}\n');
  const { outputDir } = await compress(source, ['WandaPruningModifier: {sparsity: 0.5}']);
  expect(textOf(outputDir, 'earlier_recipe.yaml')).toContain('FutureModifier');
});

test.each([
  'GPTQModifier: {scheme: W8A8, dampening_frac: null, sequential_targets: [LlamaDecoderLayer], batched_quantization: auto}',
  'SparseGPTModifier: {sparsity: 0.5, percdamp: 0.02, requires_calibration_data: true}',
  'QuantizationModifier: {scheme: W8A8, weight_observer: mse, bypass_divisibility_checks: false}',
  'QuantizationModifier: {kv_cache_scheme: {num_bits: 8, type: float, strategy: attn_head}}',
  'QuantizationModifier: {scheme: MXFP8}',
  'AWQModifier: {scheme: Q4_1}',
])('%s changes the model, which reads back as it was written', async (modifier) => {
  const model = tinyDecoder();
  const { outputDir } = await compress(model, [modifier]);
  expect(logitsOf(model).equal(logitsOf(tinyDecoder()))).toBe(false);
  expectClose(logitsOf(models.fromPretrained(outputDir)), logitsOf(model), 1e-4);
});
