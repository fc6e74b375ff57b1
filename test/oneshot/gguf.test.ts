// Expected values come from test/oracles/gguf_files.py. test/peers runs such files in llama.cpp itself.
import fs from 'node:fs';
import path from 'node:path';
import { compress as search, exportGguf, InputError, models, nn, oneshot, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import {
  chatDecoder,
  compress,
  dataset,
  FAMILIES,
  GGUF_CASES,
  logitsOf,
  stageOf,
} from '../decoder-helpers.js';
import { cliJson, expectClose, fixture, root, scratch, writeFile } from '../helpers.js';

const { types, weight, rounded } = fixture('gguf');
const TYPES_FILE = path.join(root, 'test/fixtures/types.gguf');
const exported = (source, options) => exportGguf(source, path.join(scratch(), 'model.gguf'), options);
const weightsOf = (source) => Object.fromEntries(models.fromPretrained(source).namedParameters());

test.each(Object.entries(types))('%s is read as the gguf package reads it', (_, { name, values }) => {
  expectClose(weightsOf(TYPES_FILE)[name].select(0, 1), values, 0);
});

test.each(Object.keys(rounded))("plain rounding to %s has llama.cpp's grid", async (scheme) => {
  const model = new nn.Sequential(new nn.Linear(64, 2, { bias: false }));
  const own = model.parameters()[0].detach().copy_(weight);
  await oneshot({ model, recipe: stageOf(`QuantizationModifier: {scheme: ${scheme}}`) });
  // It rounds by the step before that is made a float16, and so now and then to the farther level.
  expect(own.ne(rounded[scheme]).sum().item()).toBeLessThan(5);
  expect(own.sub(weight).abs().le(rounded[scheme].sub(weight).abs()).all().item()).toBeTruthy();
});

test.each(Object.entries(GGUF_CASES))('%s comes back from GGUF as it was', (_, config) => {
  const source = chatDecoder(config);
  expectClose(
    logitsOf(models.fromPretrained(exported(source, { type: 'F32' }).file)),
    logitsOf(models.fromPretrained(source)),
    1e-4,
  );
});

test.each(['Q8_0', 'Q4_0', 'Q4_1', 'Q5_0', 'Q4_K', 'Q5_K', 'Q6_K'])(
  'GPTQ to %s beats rounding, and nothing is rounded twice',
  async (scheme) => {
    const source = chatDecoder({ hidden_size: 256, num_hidden_layers: 1 });
    const folderBy = async (type) => (await compress(source, [`${type}: {scheme: ${scheme}}`])).outputDir;
    const folders = [await folderBy('GPTQModifier'), await folderBy('QuantizationModifier')];
    const [tuned, plain] = folders.map((folder) =>
      logitsOf(models.fromPretrained(folder))
        .sub(logitsOf(models.fromPretrained(source)))
        .square()
        .mean()
        .item(),
    );
    expect(tuned).toBeLessThan(0.7 * plain);
    const { file, types: written } = exported(folders[0], { type: 'F32' });
    expect(written['blk.0.attn_q.weight']).toBe(scheme);

    const inFile = weightsOf(file);
    for (const [name, values] of Object.entries(weightsOf(folders[0])))
      expect(inFile[name].equal(values), name).toBe(true);
  },
);

test('a rounded head that is the embedding too is stored once', async () => {
  const { outputDir } = await compress(chatDecoder(FAMILIES.gpt2), [
    'GPTQModifier: {scheme: {Q4_0: [Linear], Q8_0: [lm_head]}}',
  ]);
  const { file, types: written } = exported(outputDir);
  expect(written['token_embd.weight']).toBe('Q8_0');
  expect(written).not.toHaveProperty(['output.weight']);
  expectClose(logitsOf(models.fromPretrained(file)), logitsOf(models.fromPretrained(outputDir)), 0);
});

test('a model in memory, and its checkpoint, give the file that its folder gives', async () => {
  const model = models.fromPretrained(chatDecoder(FAMILIES.mixtral));
  const { outputDir } = await compress(model, ['GPTQModifier: {scheme: Q4_0}']);
  const saved = scratch();
  saveCheckpoint(model, saved);
  const [first, ...others] = [outputDir, model, saved].map((source) =>
    fs.readFileSync(exported(source).file),
  );
  for (const other of others) expect(other.equals(first)).toBe(true);
});

test.each([false, true])(
  'the commands go from GGUF to GGUF, with its tokenizer and template (pieces: %s)',
  async (usesPieces) => {
    const source = chatDecoder({}, { usesPieces });
    const { file } = exported(source, { type: 'Q8_0' });
    const messages = writeFile(
      'a.jsonl',
      '{"messages": [{"role": "user", "content": "the rain in a thé"}]}\n',
    );
    const recipe = writeFile('r.yaml', stageOf('GPTQModifier: {scheme: Q4_0, ignore: [lm_head]}'));
    const [middle, outputDir] = [scratch(), scratch()];
    await cliJson([
      'oneshot',
      '--model',
      file,
      '--recipe',
      recipe,
      '--dataset',
      messages,
      '--output-dir',
      middle,
    ]);
    const { types: written } = await cliJson([
      'export',
      middle,
      '--format',
      'gguf',
      '--output-dir',
      outputDir,
    ]);
    expect(written).toMatchObject({
      'token_embd.weight': 'Q8_0',
      'output.weight': 'Q8_0',
      'blk.1.ffn_down.weight': 'Q4_0',
    });
    const seen = [];
    for (const model of [source, outputDir].map((own) => models.fromPretrained(own))) {
      model.model.embed_tokens.registerForwardPreHook((_, [ids]) => void seen.push(ids.tolist()));
      await compress(model, ['WandaPruningModifier: {sparsity: 0.5}'], { dataset: messages });
    }
    expect(seen[1]).toEqual(seen[0]);
  },
);

test('compress writes a file that is smaller for a looser budget, and reports its true perplexity', async () => {
  const source = chatDecoder({ initializer_range: 0.15 });
  const model = models.fromPretrained(source);
  // The model's own texts, so that any change makes it worse.
  const texts = Array.from({ length: 40 }, (_, start) => [
    start,
    ...model.generate([start], { maxNewTokens: 12 }),
  ]);
  const data = writeFile('a.jsonl', texts.map((ids) => JSON.stringify({ input_ids: ids })).join('\n'));
  const within = (keep) => search({ model: source, data, keep, outputDir: scratch(), progress: false });
  const loose = await within(0.3);
  const tight = await within(0.97);
  expect(loose.result.bytes).toBeLessThan(tight.result.bytes);
  expect(new Set(Object.values(loose.tensorTypes))).toEqual(new Set(['F32', 'Q4_0', 'Q4_K']));
  expect(tight.isOriginal).toBe(false);
  expect(fs.readFileSync(path.join(tight.outputDir, 'report.html'), 'utf8')).not.toMatch(/Examples\/s|NaN/);
  const kept = model.perplexity(texts) / models.fromPretrained(tight.outputDir).perplexity(texts);
  expect(kept).toBeGreaterThan(0.94);
  expect(Math.abs(tight.kept.share - kept)).toBeLessThan(0.05);
  await compress(source, [], { recipe: path.join(tight.outputDir, 'recipe.yaml'), dataset });
});

test('what llama.cpp would compute otherwise is refused', () => {
  expect(() => exported(chatDecoder({ hidden_act: 'relu' }))).toThrow(/'hidden_act'/);
  expect(() => exported(new nn.Linear(2, 2))).toThrow(/no language model/);
});

test('a cut or changed file gets a clear error, or loads', () => {
  const whole = fs.readFileSync(TYPES_FILE);
  let refused = 0;
  for (let round = 0; round < 300; round++) {
    const bytes = Buffer.from(round % 3 === 0 ? whole.subarray(0, (round * 7919) % whole.length) : whole);
    if (round % 3 > 0) bytes[(round * 104_729) % 1800] = (round * 37) % 256;
    try {
      models.fromPretrained(writeFile('a.gguf', bytes));
    } catch (error) {
      expect(error, `round ${round}: ${error}`).toBeInstanceOf(InputError);
      refused++;
    }
  }
  expect(refused).toBeGreaterThan(150);
});
