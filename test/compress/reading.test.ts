// The search reads less only of long texts and when the clock allows, so these techniques are asked directly.
import fs from 'node:fs';
import path from 'node:path';
import { data, exportRuntime, models, noGrad, Pipeline, saveCheckpoint, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { openModel, openWorkload } from '../../dist/compress/data/open-workload.js';
import { Distiller } from '../../dist/compress/distiller.js';
import { settingsOf } from '../../dist/compress/options.js';
import { SHORTENING } from '../../dist/compress/techniques/shortening.js';
import { SKIPPING } from '../../dist/compress/techniques/skipping.js';
import { exportAsOnnx } from '../../dist/deployment/onnx.js';
import { join } from '../../dist/distributed/process-group.js';
import { captureWarnings, expectClose, scratch } from '../helpers.js';
import { answersOf, modelFor, plain, TEXTS } from './texts.js';

const LONG = TEXTS.slice(0, 120).map((_, at) =>
  Array.from({ length: 30 + (at % 10) }, (__, part) => TEXTS[(at * 37 + part * 11) % TEXTS.length]).join(' '),
);

async function jobOn(architecture, texts) {
  captureWarnings();
  const folder = modelFor(architecture, { num_hidden_layers: 2, max_position_embeddings: 128 });
  const settings = settingsOf({ model: folder, data: plain(texts), outputDir: scratch(), time: 2 });
  const { model, task } = await openModel(settings);
  const tokenizer = data.Tokenizer.fromPretrained(folder);
  return { model, tokenizer, workload: await openWorkload(model, task, settings, undefined) };
}

const resultOf = (model, inputs) => noGrad(() => Object.values(model.forward(inputs)).at(-1));

test.each(['BertModel', 'BertForSequenceClassification'])(
  '%s skips tokens of long texts alone, alike in its checkpoint, the runtime and ONNX',
  async (architecture) => {
    const { model: original, tokenizer, workload } = await jobOn(architecture, LONG);
    expect(SKIPPING.appliesTo({ model: original }, { workload })).toBe(true);
    const { model, move } = await SKIPPING.propose({ model: original }, { workload, saving: 0.2 });
    const { from, ids } = model.config.skipped_tokens;
    const sequences = await Promise.all([LONG[0], LONG[7], TEXTS[0]].map((text) => tokenizer.encode(text)));
    const inputs = tokenizer.pad(sequences);
    const isRead = inputs.input_ids
      .tolist()
      .map((row, text) =>
        row.map((id, at) => Number(at < sequences[text].length && (at < from || !ids.includes(id)))),
      );
    const skipped = 1 - isRead[0].filter(Boolean).length / sequences[0].length;
    expect(Math.abs(skipped - move.skippedShare)).toBeLessThan(0.15);
    expect(skipped).toBeGreaterThan(0);
    const masked = { ...inputs, attention_mask: tensor(isRead, { dtype: 'int64' }) };
    expectClose(resultOf(model, inputs), resultOf(original, masked), 1e-5);

    expect((await new Distiller(workload, join(), 'cpu', 0).distil(model, 0.5)).loss).toBeGreaterThan(0);
    const [checkpoint, served, onnx] = [scratch(), path.join(scratch(), 'served'), scratch()];
    saveCheckpoint(model, checkpoint);
    expectClose(resultOf(models.fromPretrained(checkpoint), inputs), resultOf(model, inputs), 1e-5);
    expect((await exportRuntime(model, inputs, { outputDir: served })).maxError).toBeLessThan(1e-4);
    expect(fs.readFileSync(path.join(served, 'runtime.safetensors'), 'latin1')).toContain('tokenizer:skips');
    await exportAsOnnx(model, onnx, { sample: tokenizer.pad(sequences.slice(2)) });
    const valuesOf = async (folder) =>
      tensor((await answersOf(folder, LONG.slice(0, 3))).map((one) => Object.values(one.scores ?? one)));
    expectClose(await valuesOf(path.join(onnx, 'model.onnx')), await valuesOf(served), 1e-4);
  },
);

test('a shortened model says how much it reads', async () => {
  const { model: original, tokenizer, workload } = await jobOn('BertModel', LONG);
  const { model, move } = await SHORTENING.propose({ model: original }, { workload, saving: 0.3 });
  expect(move).toEqual({ maxLength: 64 });
  expect((await new Distiller(workload, join(), 'cpu', 0).distil(model, 0.5)).loss).toBeGreaterThan(0);
  const modelPath = path.join(scratch(), 'served');
  await exportRuntime(model, tokenizer.pad([await tokenizer.encode(TEXTS[0])]), { outputDir: modelPath });
  const pipeline = await Pipeline.create({ modelPath });
  expect(pipeline.maxLength).toBe(64);
  await expect(pipeline.predict(LONG[0], { tooLong: 'refuse' })).rejects.toThrow(/only 64 tokens/);
  await pipeline.close();
});

test('neither is tried on sentences, or for tags', async () => {
  for (const job of [await jobOn('BertModel', TEXTS), await jobOn('BertForTokenClassification', LONG)]) {
    expect([SKIPPING, SHORTENING].map((technique) => technique.appliesTo(job, job))).toEqual([false, false]);
  }
});
