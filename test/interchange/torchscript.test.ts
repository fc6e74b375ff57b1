import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { beforeEach, expect, test } from 'vitest';
import {
  captureWarnings,
  expectClose,
  expectSameState,
  fixture,
  managed,
  noise,
  recipeOf,
  root,
  runOnnx,
  scratch,
  seeded,
  writeFile,
} from '../helpers.js';

const { jit, nn, tensor, pruning } = st;
const expected = fixture('torch-files');
const file = (name) => path.join(root, 'test/fixtures/torch', name);
let warnings;
beforeEach(() => void (warnings = captureWarnings()));

test.each(['traced.pt', 'scripted.pt'])("%s has PyTorch's names, logits and gradients", (name) => {
  const model = jit.load(file(name));
  expect(model.namedModules().map(([key, module]) => [key, module.classNames()[0]])).toEqual(
    expected.modules,
  );
  expect(Object.keys(model.stateDict())).toEqual(expected.stateKeys);
  const logits = model.clone().forward(expected.x);
  expectClose(logits, expected.logits);
  model.forward(expected.x).square().sum().backward();
  expectClose(model.getSubmodule('stem.0').weight.grad, expected.stemGrad);
  expect(warnings).toEqual(name === 'traced.pt' ? [expect.stringContaining('traced in eval mode')] : []);
});

test('a frozen file runs and exports, and says what it cannot do', async () => {
  const model = jit.load(file('frozen.pt'));
  expectClose(model.forward(expected.x), expected.logits);
  expect([model.parameters(), warnings]).toEqual([
    [],
    [expect.stringMatching(/is frozen.*cannot be trained/)],
  ]);
  expect((await new st.ModuleExporter(model, scratch()).exportOnnx(expected.x)).maxError).toBeLessThan(1e-5);
});

test('dicts, lists, tuples, defaults and tied weights', () => {
  const model = jit.load(file('structured.pt'));
  const args = [{ ids: tensor([1n, 5n]) }, [1, 2, 3].map((value) => tensor(value)), [tensor([7, 8]), 10]];
  const [{ logits, floats }, parts, [tail, count]] = model.forward(...args, 0.5);
  expectClose(logits, expected.structuredLogits);
  expect([
    floats.dtype,
    parts.map((part) => part.item()),
    tail.tolist(),
    count,
    model.namedParameters().map(([name]) => name),
  ]).toEqual(['float32', [30, 10], [8], 3, ['embed.weight', 'out.bias']]);
  expect(model.forward(...args)[0].logits.equal(logits)).toBe(false);
  expect(() => model.forward(args[0])).toThrow(
    /Structured.forward takes \(named: Dict\[str, Tensor\].*'rest' is undefined/,
  );
});

test.each(['traced.pt', 'scripted.pt'])(
  '%s is pruned and quantized by name, saved back and exported',
  async (name) => {
    const recipe = recipeOf(
      'GMPruningModifier { params: ["re:blocks.*conv.weight", Linear], final_sparsity: 0.8, end_epoch: 1 }',
      'QuantizationModifier { start_epoch: 2, weight_bits: 7 }',
    );
    const { model, step } = managed(recipe, {
      model: seeded(() => jit.load(file(name)).train()),
      inputShape: [8, 3, 9, 9],
    });
    const reload = () => {
      const saved = path.join(scratch(), 'model.pt');
      model.eval().save(saved);
      const again = jit.load(saved);
      expectClose(again.forward(expected.x), model.forward(expected.x));
      expect(pruning.sparsityOf(again.getSubmodule('blocks.1.conv').weight)).toBeCloseTo(0.8, 2);
      return again;
    };
    step(15);
    expect(model.getSubmodule('stem.1').num_batches_tracked.item()).toBe(16);
    expectSameState(reload(), model);
    model.train();
    step(10);

    for (const quantized of [reload(), model]) {
      const report = await new st.ModuleExporter(quantized, scratch()).exportOnnx(noise(2, 3, 9, 9));
      expect(report.floatLayers).toEqual([]);
      expectClose(
        (await runOnnx(report.path, { input: expected.x })).output,
        model.forward(expected.x),
        0.03,
      );
    }
  },
);

test('trace keeps names, dynamic sizes and structure, and its layers can be quantized again', () => {
  class Tagger extends nn.Module {
    embed = new nn.Embedding(9, 4);
    layers = new nn.ModuleList([new nn.MultiheadAttention(4, 2, { batchFirst: true }), new nn.LayerNorm(4)]);
    head = new nn.Linear(4, 4);

    forward({ ids }) {
      const x = this.embed
        .forward(ids)
        .add(st.arange(ids.size(1)).unsqueeze(1))
        .mul_(tensor([1, 2, 3, 4]));
      const hidden = this.layers
        .at(1)
        .forward(this.layers.at(0).forward(x))
        .maskedFill(ids.eq(0).unsqueeze(2), -Infinity)
        .clamp(-2, 2);
      return { tags: this.head.forward(this.head.forward(hidden).relu()), mean: hidden.mean(1) };
    }
  }
  const [model, saved] = [new Tagger().eval(), path.join(scratch(), 'tagger.pt')];
  jit.trace(model, { ids: st.randint(0, 9, [2, 3]) }, saved);
  const [loaded, inputs] = [jit.load(saved), { ids: st.randint(0, 9, [5, 11]) }];
  for (const key of ['tags', 'mean']) expectClose(loaded.forward(inputs)[key], model.forward(inputs)[key]);
  expectSameState(loaded, model);
  for (const target of [model, loaded]) {
    st.ScheduledModifierManager.fromYaml(
      recipeOf('QuantizationModifier { submodules: [head], weight_bits: 2 }'),
    ).apply(target, { calibrationData: [inputs] });
  }
  expectClose(loaded.forward(inputs).tags, model.forward(inputs).tags);
});

test('other files are refused by name', () => {
  expect(() => jit.load(file('state.pth'))).toThrow(/no TorchScript file.*loadCheckpoint/);
  expect(() => jit.load(writeFile('cut.pt', fs.readFileSync(file('traced.pt')).subarray(0, 9999)))).toThrow(
    'cut short',
  );
});
