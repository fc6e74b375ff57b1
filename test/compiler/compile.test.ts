import {
  compile,
  getNumThreads,
  memory,
  models,
  nn,
  noGrad,
  ones,
  rand,
  randint,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
  tensor,
  tidy,
  zeros,
} from 'sparsetorch';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { MODEL_NAMES, modelOf } from '../runtime/models.js';
import { tinyDecoder } from '../decoder-helpers.js';
import {
  captureWarnings,
  INSTRUCTION_SETS,
  instructionSets,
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

const strictly = (model) => compile(model, { strict: true });
test.skipIf(isComposite)(
  'measured rates give a nearly empty layer the sparse kernel, and a nearly full one the dense',
  () => {
    const kernelAt = (sparsity) => {
      const layer = seeded(() => new nn.Linear(768, 512));
      layer.weight.detach().mul_(rand([512, 768]).ge(sparsity));
      const compiled = strictly(layer);
      compiled.forward(randn([64, 768]));
      return compiled.layers[0];
    };
    expect([kernelAt(0.05), kernelAt(0.95)]).toMatchObject([
      { kernel: 'dense fp32', workShare: 1 },
      { kernel: 'sparse fp32', workShare: expect.closeTo(0.05, 2) },
    ]);
  },
);

test.each(MODEL_NAMES)("%s agrees with the plain model, with libtorch's operators among its own", (name) => {
  const { model, batchOf } = modelOf(name);
  // Each layer's result then leaves the runtime, in whatever layout it has.
  for (const layer of model.children()) layer.registerForwardHook((_, __, output) => output.sin());
  const compiled = strictly(model);
  for (const batch of [batchOf(1), batchOf(6)]) {
    const [actual, expected] = [compiled.forward(batch), plain(model, batch)];
    expectClose(actual.planes ?? actual, expected.planes ?? expected, 2e-5);
  }
});

describe.each(await instructionSets())('the %s instruction set', (set) => {
  const env = INSTRUCTION_SETS[set];

  test('is the one that runs', async () => {
    expect((await cliJson(['doctor'], { env }))['instruction set']).toBe(set);
  });

  test('compiles odd shapes to what the plain operators give', async () => {
    const results = await program('compiled.js', [], { ...env, SPARSETORCH_LAYERS: 'sparse' });
    for (const [name, { error }] of Object.entries(results)) expect(error, name).toBeLessThan(1e-4);
    expect(new Set(Object.values(results).flatMap(({ kernels }) => kernels))).toEqual(
      new Set(['dense fp32', 'sparse fp32', 'dense int8', 'sparse int8']),
    );
  });

  test.each(['', 'onednn'])("trains with float64's gradients, with SPARSETORCH_BLAS='%s'", async (blas) => {
    const errors = await program('gradients.js', [], { ...env, SPARSETORCH_BLAS: blas });
    expect(Object.keys(errors)).toHaveLength(12);
    for (const [name, error] of Object.entries(errors)) expect(error, name).toBeLessThan(1e-5);
  });
});

describe.each(['bert', 'roberta', 'distilbert'])('a compiled %s', (family) => {
  test.each([
    ['pruned', [PRUNE], 1e-4, 'sparse fp32'],
    ['quantized', [PRUNE, QUANTIZE], 0.02, 'sparse int8'],
  ])('%s, serves every batch size and length', (_, modifiers, tolerance, kernel) => {
    captureWarnings();
    vi.stubEnv('SPARSETORCH_LAYERS', 'sparse');
    onTestFinished(() => vi.unstubAllEnvs());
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
    const compiled = strictly(model);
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
  expect(gap(strictly(model).forward(images), plain(model, images))).toBeLessThan(1e-4);

  ScheduledModifierManager.fromYaml(recipeOf(QUANTIZE)).apply(model, { calibrationData: [images] });
  // One level that rounds the other way spreads through a random network, so each block gets the plain model's own input.
  const blocks = model.namedModules().filter(([name]) => /^(layer\d|features)\.\d+$/.test(name));
  plain(model, images);
  const seen = new Map();
  const hooks = blocks.map(([, block]) =>
    block.registerForwardHook((_, [input], output) => void seen.set(block, [input, output])),
  );
  plain(model, images);
  for (const hook of hooks) hook.remove();
  expect(blocks.length).toBeGreaterThanOrEqual(8);
  for (const [name, block] of blocks) {
    const [input, expected] = seen.get(block);
    const errors = strictly(block).forward(input).sub(expected).abs().div(expected.abs().max());

    expect(errors.max().item(), name).toBeLessThan(0.02);
    expect(errors.mean().item(), name).toBeLessThan(1e-4);
  }
});

test.each(['baseline', 'avx2', 'avxvnni', 'vnni'])(
  'quantized attention in the integers of %s agrees with the plain one',
  (set) => {
    captureWarnings();
    vi.stubEnv('SPARSETORCH_KERNELS', set);
    onTestFinished(() => vi.unstubAllEnvs());
    const model = models.fromPretrained(
      tinyEncoder('bert', { hidden_size: 105, num_attention_heads: 3, max_position_embeddings: 80 }),
    );
    ScheduledModifierManager.fromYaml(recipeOf(QUANTIZE)).apply(model, { calibrationData: [texts(8, 20)] });
    const compiled = strictly(model);
    for (const input of [texts(1, 2), texts(2, 7), texts(3, 67)]) {
      const expected = plain(model, input).last_hidden_state;
      expect(
        compiled.forward(input).last_hidden_state.sub(expected).norm().div(expected.norm()).item(),
      ).toBeLessThan(2e-3);
    }
  },
);

test('a compiled decoder agrees with the plain one', () => {
  const [model, inputs] = [tinyDecoder(), randint(0, 20, [2, 11])];
  expectClose(strictly(model).forward(inputs).logits, plain(model, inputs).logits, 1e-4);
});

test('it is a snapshot in eval mode, leaves the model alone, and holds no more memory as it runs', () => {
  const [model, input] = [seeded(() => new Mlp()), randn([5, 8])];
  const [compiled, expected] = [strictly(model), plain(model.clone(), input)];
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
  const [compiled, x] = [strictly(new InPlace()), ones([2, 3])];
  compiled.forward(x.clone(), x).rest[2].zero_();
  const { sum, rest } = compiled.forward(x, x);
  expect([sum.tolist(), rest[1], rest[2].tolist(), x.sum().item()]).toEqual([[4, 4, 4], null, [1, 1], 6]);
});

class Branching extends nn.Module {
  forward = (x) => (x.sum().item() > 0 ? x : x.neg());
}

/** Its recording holds the path of small batches, which fails for a large one. */
class Tabled extends nn.Module {
  table = new nn.Parameter(ones([40, 1]));

  forward(x, factor = 1) {
    return (x.size(0) > 40 ? x : x.add(this.table.narrow(0, 0, x.size(0)))).mul(factor);
  }
}

describe.each([
  ['branches on its values', () => new Branching(), () => [tensor([-2, -3])], /reads a tensor's values/],
  ['fails in its program', () => new Tabled(), () => [ones([50, 1])], /compiled program failed.*exceeds/],
  ['takes a number', () => new Tabled(), () => [ones([2, 1]), 3], /neither tensors nor/],
  ['gets an empty input', () => new Tabled(), () => [ones([0, 1])], /input is empty/],
])('a model that %s', (_, make, inputs, cause) => {
  test.each(['forward', 'forwardAsync'])('runs as it is in %s, with one warning', async (method) => {
    const warnings = captureWarnings();
    const compiled = compile(make());
    for (let call = 0; call < 2; call++)
      expect((await compiled[method](...inputs())).tolist()).toEqual(
        make()
          .forward(...inputs())
          .tolist(),
      );
    expect(compiled.fallbacks).toEqual([expect.stringMatching(cause)]);
    expect(warnings).toEqual([`sparsetorch: compile() runs this model as it is: ${compiled.fallbacks[0]}`]);
  });

  test('is refused when strict', async () => {
    expect(() => strictly(make()).forward(...inputs())).toThrow(cause);
    await expect(strictly(make()).forwardAsync(...inputs())).rejects.toThrow(cause);
  });
});

test('past eight kinds of input the plain model runs, and that is reported', () => {
  const compiled = strictly(new nn.ReLU());
  for (let width = 1; width <= 8; width++) compiled.forward(ones([1, width]));
  expect(() => compiled.forward(ones([1, 9]))).toThrow(/over 8 kinds of input/);
  expect(() => compile(new nn.ReLU(), { strikt: true })).toThrow(/Did you mean 'strict'/);
});

test.skipIf(isComposite)(
  'a dense classifier leaves much padding to the plain model, unless it is strict',
  () => {
    captureWarnings();
    const model = models.fromPretrained(tinyEncoder(), { task: 'text-classification' });
    const input = texts(2, 20);
    input.attention_mask.select(0, 1).slice(0, 3).zero_();
    const lenient = compile(model);
    expectClose(lenient.forward(input).logits, strictly(model).forward(input).logits);
    expect(lenient.fallbacks).toEqual([expect.stringMatching(/much padding/)]);
  },
);

test('a private field that only a later call reaches is no obstacle', () => {
  class Late extends nn.Module {
    #factor = 3;
    forward(x, y) {
      return y ? y.mul(this.#factor) : x;
    }
  }
  const model = new Late();
  const compiled = strictly(model);
  expect(compiled.forward(ones([1])).item()).toBe(1);
  expect(compiled.forward(ones([1]), ones([1])).item()).toBe(model.forward(ones([1]), ones([1])).item());
});

test("bad inputs get the plain model's errors", async () => {
  const model = seeded(() => new Mlp());
  ScheduledModifierManager.fromYaml(recipeOf(QUANTIZE)).apply(model, { calibrationData: [randn([9, 8])] });
  const compiled = strictly(model);
  expect(() => compiled.forward(randn([2, 7]))).toThrow(/shapes cannot be multiplied/);
  compiled.forward(randn([2, 8]));
  await expect(compiled.forwardAsync(zeros([2, 8]).div(0))).rejects.toThrow(/input of 'fc1'.*NaN/);
  expect(() => compile({})).toThrow(/takes an nn.Module/);
});

test('forwardAsync leaves the event loop free, and keeps its inputs alive', async () => {
  const model = seeded(
    () => new nn.Sequential(new nn.Linear(512, 512), new nn.GELU(), new nn.Linear(512, 9)),
  );
  const [compiled, inputs] = [strictly(model), [randn([4000, 512]), randn([3, 512])]];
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
