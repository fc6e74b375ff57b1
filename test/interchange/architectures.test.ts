// Every kind of file of every model in test/oracles/architectures.py, through every stage.
import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { captureWarnings, cli, expectClose, recipeOf, root, runOnnx, scratch } from '../helpers.js';

const { models, noGrad, pruning, ScheduledModifierManager } = st;
const FOLDER = path.join(root, 'test/fixtures/architectures');
const FILES = fs
  .readdirSync(FOLDER, { recursive: true })
  .filter((name) => /\.(pt2?|onnx)$/.test(name))
  .sort();
const PRUNE = 'GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 0 }';
const QUANTIZE = 'QuantizationModifier { weight_bits: 7 }';

const open = (file, options = {}) => models.fromPretrained(path.join(FOLDER, file), options);
const leaves = (value) => (value instanceof st.Tensor ? [value] : Object.values(value).flatMap(leaves));
const run = (model, inputs) => leaves(noGrad(() => model.forward(...inputs)));

function tensorsOf(file, prefix) {
  const all = st.readStateDict(path.join(FOLDER, path.dirname(file), 'io.safetensors'));
  return Object.keys(all)
    .filter((key) => key.startsWith(prefix))
    .sort()
    .map((key) => all[key]);
}

function applied(file, ...modifiers) {
  const model = open(file);
  ScheduledModifierManager.fromYaml(recipeOf(...modifiers)).apply(model, {
    calibrationData: ['in.calibration', 'in.b'].map((prefix) => tensorsOf(file, prefix)),
  });
  return model.eval();
}

function expectAllClose(actual, expected, tolerance = 1e-4) {
  expect(actual).toHaveLength(expected.length);
  expected.forEach((wanted, index) => expectClose(actual[index], wanted, tolerance));
}

/** Those that training changes. ONNX does not say which are frozen. */
const trainedWeights = (model) =>
  model
    .namedParameters()
    .filter(
      ([name, { ndim, requiresGrad }]) => ndim > 1 && requiresGrad && !/^(unused|places)|bias/.test(name),
    );

describe.each(FILES)('%s', (file) => {
  const [inputs, expected] = ['in.b', 'out.b'].map((prefix) => tensorsOf(file, prefix));
  const sample = tensorsOf(file, 'in.a');

  async function inOnnxRuntime(model) {
    const report = await new st.ModuleExporter(model, scratch()).exportOnnx(sample, { check: false });
    const outputs = await runOnnx(
      report.path,
      Object.fromEntries(report.inputNames.map((name, at) => [name, inputs[at]])),
    );
    return report.outputNames.map((name) => outputs[name]);
  }

  test("has PyTorch's outputs and gradients, and exports them", async () => {
    captureWarnings();
    const model = open(file);
    expectAllClose(run(model, inputs), expected);
    leaves(model.forward(...sample))[0]
      .square()
      .mean()
      .backward();
    const norms = JSON.parse(
      fs.readFileSync(path.join(FOLDER, path.dirname(file), 'gradients.json'), 'utf8'),
    );
    const parameters = new Map(model.namedParameters({ removeDuplicate: false }));
    // ONNX's exporter folds and rearranges weights.
    for (const [name, norm] of file.endsWith('.onnx') ? [] : Object.entries(norms)) {
      expect(parameters.get(name).grad.norm().item(), name).toBeCloseTo(Number(norm), 4);
    }
    for (const [name, weight] of trainedWeights(model))
      expect(weight.grad?.norm().item(), name).toBeGreaterThan(0);
    expectAllClose(await inOnnxRuntime(model), expected);
  });

  test('is pruned in every weight, compiles, and is saved', () => {
    captureWarnings();
    const model = applied(file, PRUNE);
    for (const [name, weight] of trainedWeights(model))
      expect(pruning.sparsityOf(weight), name).toBeCloseTo(0.5, 1);
    expectAllClose(run(st.compile(model, { strict: true }), inputs), run(model, inputs));
    const saved = path.join(scratch(), 'pruned.pt');
    model.save(saved, { sample });
    expectAllClose(run(st.jit.load(saved).eval(), inputs), run(model, inputs));
  });

  test('is quantized in every weight, and then exports and reloads', async () => {
    captureWarnings();
    const model = applied(file, QUANTIZE);
    const rounded = new Set();
    const hooks = model
      .modules()
      .flatMap(
        (owner) => owner.weight_fake_quant?.registerForwardHook(() => void rounded.add(owner.weight)) ?? [],
      );
    const outputs = run(model, inputs);
    for (const hook of hooks) hook.remove();
    expect(
      trainedWeights(model)
        .filter(([, weight]) => !rounded.has(weight))
        .map(([name]) => name),
    ).toEqual([]);
    const drift = outputs[0].sub(expected[0]).norm().item() / expected[0].norm().item();
    expect(drift).toBeGreaterThan(1e-4);
    expect(drift).toBeLessThan(0.1);

    const step = 0.05 * Math.max(1, expected[0].abs().max().item());
    expectAllClose(await inOnnxRuntime(model), outputs, step);
    expectAllClose(run(st.compile(model, { strict: true }), inputs), outputs, step);
    const folder = scratch();
    st.saveCheckpoint(model, path.join(folder, 'checkpoint'));
    expectAllClose(run(models.fromPretrained(path.join(folder, 'checkpoint')), inputs), outputs, 1e-6);
    model.save(path.join(folder, 'int8.pt'), { sample });
    expectAllClose(run(st.jit.load(path.join(folder, 'int8.pt')).eval(), inputs), outputs, step);
  });
});

test.each(['direct/traced.pt', 'direct/scripted.pt', 'direct/exported.pt2'])(
  '%s keeps its frozen table, and says so',
  (file) => {
    const warnings = captureWarnings();
    const model = applied(file, PRUNE, QUANTIZE);
    expect(pruning.sparsityOf(model.getSubmodule('places').weight)).toBe(0);
    expect(model.getSubmodule('places').weight_fake_quant).toBeUndefined();
    expect(warnings.join()).toMatch(/left dense: places.weight \(frozen\).*left in float: places \(frozen\)/);
  },
);

test.each(FILES.filter((file) => /^(pixels|attention)/.test(file)))(
  '%s gets a new head, which its checkpoint has',
  (file) => {
    captureWarnings();
    const model = open(file, { numClasses: 5 });
    const inputs = tensorsOf(file, 'in.b');
    expect(run(model, inputs)[0].shape).toEqual([3, 5]);
    const folder = path.join(scratch(), 'checkpoint');
    st.saveCheckpoint(model, folder);
    expectAllClose(run(models.fromPretrained(folder), inputs), run(model, inputs));
  },
);

test.each(FILES.filter((file) => file.startsWith('pixels') && !file.endsWith('.onnx')))(
  '%s is quantized with its batch norm and its ReLU',
  (file) => {
    captureWarnings();
    const folder = path.join(scratch(), 'checkpoint');
    st.saveCheckpoint(applied(file, QUANTIZE), folder);
    const { fused } = JSON.parse(fs.readFileSync(path.join(folder, 'sparsetorch.json'), 'utf8')).structure
      .quantization;
    expect(fused).toMatchObject([{ conv: 'stem.0', bn: 'stem.1', relu: 'stem.2' }]);
  },
);

test('a run that release 0.1.0 began goes on with the weights that it had', () => {
  captureWarnings();
  const recipe = recipeOf(
    'EpochRangeModifier { end_epoch: 4 }',
    'GMPruningModifier { params: __ALL_PRUNABLE__, init_sparsity: 0.25, final_sparsity: 0.75, start_epoch: 0, end_epoch: 2, update_frequency: 1 }',
  );
  const model = open('direct/traced.pt');
  const mask = st
    .arange(12 * 16)
    .reshape(12, 16)
    .remainder(4)
    .ne(0);
  const modifiers = [
    { type: 'EpochRangeModifier', lastUpdate: 0, state: {} },
    { type: 'GMPruningModifier', lastUpdate: 0, state: { 'places.weight': mask } },
  ];
  const manager = ScheduledModifierManager.fromYaml(recipe);
  manager.loadStateDict({ step: 0, stepsPerEpoch: 1, modifiers });
  const optimizer = new st.optim.SGD(model.parameters(), { lr: 0.1 });
  manager.modify(model, optimizer, { stepsPerEpoch: 1 });
  const sparsities = () =>
    ['places', 'mix'].map((name) => pruning.sparsityOf(model.getSubmodule(name).weight));
  expect(sparsities()).toEqual([0.25, 0]);
  optimizer.step();
  optimizer.step();
  expect(sparsities()).toEqual([0.75, 0]);
  expect(manager.stateDict().reachesAllWeights).toBe(false);
});

test("our own attention layer's packed weight is pruned and quantized", () => {
  const model = new st.nn.MultiheadAttention(16, 2, { batchFirst: true });
  const x = st.randn([2, 5, 16]);
  ScheduledModifierManager.fromYaml(recipeOf(PRUNE, QUANTIZE)).apply(model, { calibrationData: [x] });
  expect(pruning.sparsityOf(model.in_proj_weight)).toBe(0.5);
  const folder = path.join(scratch(), 'checkpoint');
  st.saveCheckpoint(model.eval(), folder);
  const again = st.loadCheckpoint(new st.nn.MultiheadAttention(16, 2, { batchFirst: true }), folder).eval();
  expect(again.stateDict()['in_proj_weight_site.input_fake_quant.scale'].numel()).toBe(1);
  expectClose(again.forward(x), model.forward(x), 0);
});

test('export finds that a traced model takes token ids, and is told the inputs of another', async () => {
  const exported = (file, ...flags) =>
    cli(['export', path.join(FOLDER, file), '--format', 'onnx', '--output-dir', scratch(), ...flags]);
  const [text, unknown, told] = await Promise.all([
    exported('attention/scripted.pt'),
    exported('recurrent/traced.pt'),
    exported('recurrent/traced.pt', '--input-shapes', '2x5x6'),
  ]);
  expect([text.status, told.status], text.stderr + told.stderr).toEqual([0, 0]);
  expect(unknown.stderr).toContain('--input-shapes');
});
