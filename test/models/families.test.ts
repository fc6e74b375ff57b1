// The newer encoder families against transformers: as modules, in the runtime, in ONNX and under a recipe.
import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { Model } from 'sparsetorch/runtime';
import { describe, expect, test } from 'vitest';
// To write a file as transformers would, under its names.
import { writeSafetensors } from '../../dist/formats/safetensors.js';
import {
  captureWarnings,
  expectClose,
  fixture,
  recipeOf,
  root,
  runOnnx,
  scratch,
  wave,
  writeFile,
} from '../helpers.js';
import { arraysOf, tensorOf } from '../runtime/models.js';

const CASES = Object.entries(fixture('families'));
const STEP = 12;

function load({ config, shapes }) {
  const folder = path.dirname(writeFile('config.json', JSON.stringify(config)));
  const weightOf = (name, shape) =>
    wave(
      shape,
      Buffer.from(name).reduce((a, b) => a + b),
    )
      .mul(0.3)
      .add(Number(shape.length === 1 && name.endsWith('weight')));
  writeSafetensors(
    path.join(folder, 'model.safetensors'),
    Object.fromEntries(Object.entries(shapes).map(([name, shape]) => [name, weightOf(name, shape)])),
  );
  return st.models.fromPretrained(
    folder,
    /qwen3|t5/.test(config.model_type) ? { task: 'feature-extraction' } : {},
  );
}

function inputsFor({ pad_token_id: padding }) {
  const attention_mask = st
    .arange(150)
    .lt(st.tensor([[150], [37], [2]]))
    .to('int64');
  const ids = st.arange(450).view(3, 150).square().remainder(37).add(3).to('int64');
  return { input_ids: st.where(attention_mask.eq(1), ids, padding ?? 0), attention_mask };
}

function expectOutputs(actual, { config, outputs }, tolerance = 1e-4) {
  const real = inputsFor(config).attention_mask.flatten().nonzero().flatten();
  for (const [name, expected] of Object.entries(outputs)) {
    const isPerToken = actual[name].size(1) === 150;
    const kept = isPerToken
      ? actual[name].flatten(0, 1).indexSelect(0, real).slice(0, 0, undefined, STEP)
      : actual[name];
    expectClose(kept.slice(-1, 0, expected.size(-1)), expected, tolerance);
  }
}

describe.each(CASES)('%s', (name, expected) => {
  const inputs = inputsFor(expected.config);
  const sample = Object.fromEntries(
    Object.entries(inputs).map(([key, value]) => [key, value.slice(0, 1).slice(1, 0, 9)]),
  );

  test("gives transformers' outputs, also after saving", () => {
    const warnings = captureWarnings();
    const model = load(expected);
    expect(warnings.filter((warning) => !warning.includes('how to pool'))).toEqual([]);
    const folder = scratch();
    st.saveCheckpoint(model, folder);
    for (const own of [model, st.models.fromPretrained(folder)])
      expectOutputs(
        st.noGrad(() => own.forward(inputs)),
        expected,
      );
  });

  test('gives them in the runtime', async () => {
    captureWarnings();
    const [model, outputDir] = [load(expected), scratch()];
    const exporting = st.exportRuntime(model, inputs, { outputDir });
    if (name.includes('convolution'))
      return expect(exporting).rejects.toThrow(/no step for .* in the module .deberta.encoder.conv/);
    expect((await exporting).maxError).toBeLessThan(1e-4);
    const outputs = await (await Model.load(outputDir)).run(arraysOf(inputs));
    if (!/qwen3|t5/.test(name))
      return expectOutputs(
        Object.fromEntries(Object.entries(outputs).map(([key, value]) => [key, tensorOf(value)])),
        expected,
      );
    const states = st.noGrad(() => model.forward(inputs)).last_hidden_state;
    const second = states.select(0, 1).slice(0, 0, 37);
    const pooled = name === 'qwen3' ? second.select(0, 36) : second.mean(0);
    expectClose(tensorOf(outputs.sentence_embedding).select(0, 1), pooled, 1e-4);
  });

  if (!/Sequence|qwen3|t5/.test(name)) return;

  test.runIf(/mpnet|deberta/i.test(name) && !name.includes('convolution'))(
    'gives the same without a head that adds nothing, also after saving and in the runtime',
    async () => {
      captureWarnings();
      const model = load(expected);
      const [reader, { weight }] = model
        .namedModules()
        .find(([own]) => /layer\.0\.attention\.(attn\.o|output\.dense)$/.test(own));
      const heads = expected.config.num_attention_heads;
      st.noGrad(() => weight.slice(1, 0, weight.size(1) / heads).zero_());
      const before = st.noGrad(() => model.forward(inputs)).logits;
      const recipe = recipeOf(`SaliencyPruningModifier {start_epoch: 0, sizes: {${reader}: ${heads - 1}}}`);
      st.ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [inputs] });
      const folder = scratch();
      st.saveCheckpoint(model, folder);
      const reopened = st.models.fromPretrained(folder);
      expect(reopened.getSubmodule(reader).weight.size(1)).toBe((weight.size(0) * (heads - 1)) / heads);
      expectClose(st.noGrad(() => reopened.forward(inputs)).logits, before, 1e-4);
      expect((await st.exportRuntime(reopened, inputs, { outputDir: scratch() })).maxError).toBeLessThan(
        1e-4,
      );
    },
  );

  test('gives them in ONNX Runtime, at another length', async () => {
    captureWarnings();
    const report = await new st.ModuleExporter(load(expected), scratch()).exportOnnx(sample);
    expectOutputs(await runOnnx(report.path, inputs), expected);
  });

  test('trains, pruned and quantized, and then exports', async () => {
    captureWarnings();
    const model = load(expected).train();
    const optimizer = new st.optim.AdamW(model.parameters(), { lr: 1e-3 });
    const recipe = recipeOf(
      'GMPruningModifier {params: __ALL_PRUNABLE__, init_sparsity: 0.3, final_sparsity: 0.3, start_epoch: 0, end_epoch: 1}',
      'QuantizationModifier {start_epoch: 1, quantize_linear_activations: false, exclude_module_types: [LayerNorm, RMSNorm]}',
    );
    st.ScheduledModifierManager.fromYaml(recipe).modify(model, optimizer, { stepsPerEpoch: 6 });
    const losses = Array.from({ length: 12 }, () => {
      optimizer.zeroGrad();
      const outputs = model.forward(inputs);
      const loss = (outputs.logits ?? outputs.sentence_embedding).sub(1).square().mean();
      loss.backward();
      optimizer.step();
      return loss.item();
    });
    expect(losses.at(-1)).toBeLessThan(losses[0]);
    // The export's own check runs as users' sessions do, where 8-bit products saturate without VNNI.
    const report = await new st.ModuleExporter(model.eval(), scratch()).exportOnnx(sample);
    const exported = await runOnnx(report.path, sample);
    const own = st.noGrad(() => model.forward(sample));
    for (const name of report.outputNames) {
      const gap = exported[name].sub(own[name]).abs().max().item();
      expect(gap / own[name].abs().max().item()).toBeLessThan(0.1);
    }
  });
});

test.each(Object.entries(fixture('pieces')))(
  "%s's SentencePiece file gives transformers' ids",
  async (family, cases) => {
    const tokenizer = st.data.Tokenizer.fromPretrained(path.join(root, 'test/fixtures/sentences', family));
    for (const [text, pair, ids] of cases) {
      expect(
        (await tokenizer.encode(text, { pair: pair ?? undefined })).map(({ id }) => id),
        text,
      ).toEqual(ids);
    }
  },
);

test('a damaged SentencePiece file is named', () => {
  const folder = scratch();
  fs.cpSync(path.join(root, 'test/fixtures/sentences/deberta-v2'), folder, { recursive: true });
  fs.truncateSync(path.join(folder, 'spm.model'), 99);
  expect(() => st.data.Tokenizer.fromPretrained(folder)).toThrow(/Cannot read spm\.model of .*Copy it again/);
});

test('an unknown model_type is told what is supported, and what else to do', async () => {
  const [[, { config, shapes }]] = CASES;
  const unknown = () => load({ config: { ...config, model_type: 'longformer' }, shapes });
  expect(unknown).toThrow(/longformer[^]*mpnet, electra, modernbert[^]*torch\.jit\.trace/);
});

test('a config key that would make it another architecture is refused', () => {
  const [, nomic] = CASES.find(([name]) => name === 'nomic_bert');
  expect(() => load({ ...nomic, config: { ...nomic.config, prenorm: true } })).toThrow(
    /In config.json, .*prenorm/,
  );
});
