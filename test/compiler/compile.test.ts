import {
  compile,
  getNumThreads,
  memory,
  models,
  nn,
  noGrad,
  ones,
  randint,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
  tensor,
  tidy,
  zeros,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { tinyDecoder } from '../decoder-helpers.js';
import {
  capabilities,
  captureWarnings,
  cli,
  cliJson,
  expectClose,
  isComposite,
  Mlp,
  program,
  recipeOf,
  scratch,
  seeded,
} from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const PRUNE =
  'GMPruningModifier {params: __ALL_PRUNABLE__, init_sparsity: 0.8, final_sparsity: 0.8, start_epoch: 0, end_epoch: 1}';
const QUANTIZE =
  'QuantizationModifier {quantize_linear_activations: false, exclude_module_types: [LayerNorm]}';

const plain = (model, input) => noGrad(() => model.eval().forward(input));
const gap = (actual, expected) => actual.sub(expected).abs().max().item() / expected.abs().max().item();

function texts(batch, length) {
  const attention_mask = ones([batch, length], { dtype: 'int64' });
  attention_mask
    .select(0, batch - 1)
    .slice(0, length - 1)
    .zero_();
  return { input_ids: randint(3, 300, [batch, length]), attention_mask };
}

describe.each(await capabilities())('the %s instruction set', (capability) => {
  const env = { ATEN_CPU_CAPABILITY: capability, SPARSETORCH_KERNELS: '' };

  test('compiles odd shapes to what the plain operators give', async () => {
    const results = await program('compiled.js', [], env);
    for (const [name, { error }] of Object.entries(results)) expect(error, name).toBeLessThan(1e-4);
    expect(new Set(Object.values(results).flatMap(({ kernels }) => kernels))).toEqual(
      new Set(['dense fp32', 'sparse fp32', 'dense int8', 'sparse int8']),
    );
  });

  test.each(['', 'onednn'])("trains with float64's gradients, with SPARSETORCH_BLAS='%s'", async (blas) => {
    const errors = await program('gradients.js', [], { ...env, SPARSETORCH_BLAS: blas });
    expect(Object.keys(errors)).toHaveLength(10);
    for (const [name, error] of Object.entries(errors)) expect(error, name).toBeLessThan(1e-5);
  });
});

describe.each(['bert', 'roberta', 'distilbert'])('a compiled %s', (family) => {
  test.each([
    ['pruned', [PRUNE], 1e-4, 'sparse fp32'],
    ['quantized', [PRUNE, QUANTIZE], 0.02, 'sparse int8'],
  ])('%s, serves every batch size and length', (_, modifiers, tolerance, kernel) => {
    captureWarnings();
    const model = seeded(() =>
      models.fromPretrained(
        tinyEncoder(family === 'roberta' ? family : 'bert', {
          num_hidden_layers: 2,
          model_type: family,
          dim: 32,
          n_layers: 2,
          n_heads: 2,
          hidden_dim: 32,
        }),
        { task: 'token-classification', labels: ['a', 'b', 'c'] },
      ),
    );
    ScheduledModifierManager.fromYaml(recipeOf(...modifiers)).apply(model, {
      calibrationData: [texts(8, 20)],
    });
    const compiled = compile(model);
    compiled.forward(texts(2, 9));
    const { layers } = compiled;
    for (const input of [texts(1, 2), texts(7, 31), texts(3, 16)])
      expect(gap(compiled.forward(input).logits, plain(model, input).logits)).toBeLessThan(tolerance);
    expect(layers.filter((layer) => layer.kernel === kernel).length).toBeGreaterThanOrEqual(
      isComposite ? 0 : 12,
    );
    expect(() => compiled.forward(texts(1, 40))).toThrow(/takes at most 3\d tokens/);
  });
});

test.each([
  ['ResNet', () => new models.ResNet({ depth: 18, numClasses: 7 })],
  ['MobileNetV2', () => new models.MobileNetV2({ numClasses: 7 })],
])('a compiled %s agrees with the plain one, in float and in int8', (_, make) => {
  const [model, images] = seeded(() => [make(), randn([4, 3, 45, 51])]);
  // Real statistics, or the signal would die out on its way.
  for (const module of model.modules()) if ('momentum' in module) module.momentum = 1;
  noGrad(() => model.forward(images));
  expect(gap(compile(model).forward(images), plain(model, images))).toBeLessThan(1e-4);

  const float = plain(model, images);
  ScheduledModifierManager.fromYaml(recipeOf(QUANTIZE)).apply(model, { calibrationData: [images] });
  // One level that rounds the other way spreads through a random network, as quantization's own error does.
  expect(gap(compile(model).forward(images), plain(model, images))).toBeLessThan(
    gap(plain(model, images), float),
  );
});

test('a compiled decoder agrees with the plain one', () => {
  const [model, inputs] = [tinyDecoder(), randint(0, 20, [2, 11])];
  expectClose(compile(model).forward(inputs).logits, plain(model, inputs).logits, 1e-4);
});

test('it is a snapshot in eval mode, leaves the model alone, and holds no more memory as it runs', () => {
  const [model, input] = [seeded(() => new Mlp()), randn([5, 8])];
  const [compiled, expected] = [compile(model), plain(model.clone(), input)];
  noGrad(() => model.fc1.weight.zero_());
  expectClose(compiled.forward(input), expected);
  expect([model.training, compiled.forward(input).requiresGrad]).toEqual([true, false]);
  const before = memory().bytes;
  for (let run = 0; run < 50; run++) tidy(() => void compiled.forward(input));
  expect(memory().bytes).toBeLessThanOrEqual(before);
});

test('work in place harms neither inputs nor constants, and private fields are no obstacle', () => {
  class InPlace extends nn.Module {
    #factor = 2;
    forward(x, y) {
      return { sum: zeros([3]).add_(x.mul_(this.#factor).sum(0)), rest: [y, null, ones([2])] };
    }
  }
  const [compiled, x] = [compile(new InPlace()), ones([2, 3])];
  compiled.forward(x.clone(), x).rest[2].zero_();
  const { sum, rest } = compiled.forward(x, x);
  expect([sum.tolist(), rest[1], rest[2].tolist(), x.sum().item()]).toEqual([[4, 4, 4], null, [1, 1], 6]);
});

test('a model that branches on its values runs as it is, with one warning', () => {
  class Branching extends nn.Module {
    forward = (x) => (x.sum().item() > 0 ? x : x.neg());
  }
  const [warnings, compiled] = [captureWarnings(), compile(new Branching())];
  expect([[1], [-2, -3]].map((values) => compiled.forward(tensor(values)).tolist())).toEqual([[1], [2, 3]]);
  expect(warnings).toEqual([expect.stringMatching(/runs this model as it is.*reads a tensor's values/)]);
});

test("bad inputs get the plain model's errors", async () => {
  const model = seeded(() => new Mlp());
  ScheduledModifierManager.fromYaml(recipeOf(QUANTIZE)).apply(model, { calibrationData: [randn([9, 8])] });
  const compiled = compile(model);
  expect(() => compiled.forward(randn([2, 7]))).toThrow(/shapes cannot be multiplied/);
  compiled.forward(randn([2, 8]));
  await expect(compiled.forwardAsync(zeros([2, 8]).div(0))).rejects.toThrow(/input of 'fc1'.*NaN/);
  expect(() => compile({})).toThrow(/takes an nn.Module/);
});

test('forwardAsync leaves the event loop free, and keeps its inputs alive', async () => {
  const model = seeded(
    () => new nn.Sequential(new nn.Linear(512, 512), new nn.GELU(), new nn.Linear(512, 9)),
  );
  const [compiled, inputs] = [compile(model), [randn([4000, 512]), randn([3, 512])]];
  const expected = inputs.map((input) => plain(model, input));
  let [turns, isDone] = [0, false];
  const spin = () => isDone || setImmediate(() => (turns++, spin()));
  const running = Promise.all(inputs.map((input) => compiled.forwardAsync(input)));
  for (const input of inputs) input.dispose();
  spin();
  (await running).forEach((output, index) => expectClose(output, expected[index]));
  isDone = true;
  expect(turns).toBeGreaterThan(0);
});

test('benchmark times three engines', async () => {
  const folder = scratch();
  saveCheckpoint(new models.ConvNet(), folder);
  const { timings, inputShape, threads } = await cliJson([
    'benchmark',
    folder,
    '--batch_size',
    '3',
    '--seconds',
    '0.05',
  ]);
  expect([inputShape, threads]).toEqual([[3, 1, 28, 28], getNumThreads()]);
  expect(timings.map(({ engine }) => engine)).toEqual(['plain', 'compiled', 'ONNX Runtime']);
  for (const { latencyMs, itemsPerSecond } of timings) expect(latencyMs * itemsPerSecond).toBeCloseTo(3000);
  expect(await cli(['benchmark', 'model.onnx'])).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/Pass the checkpoint/),
  });
});
