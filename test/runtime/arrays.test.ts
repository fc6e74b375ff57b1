import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { Model, Pipeline, QueueFullError } from 'sparsetorch/runtime';
import { expect, test } from 'vitest';
import { captureWarnings, cliJson, expectClose, Mlp, root, scratch, seeded } from '../helpers.js';
import { parseModelFile, pathsIn, sealModelFile, valueAt } from './model-file.js';
import { arraysOf, MODEL_NAMES, modelOf, tensorOf } from './models.js';

/** `branches`, pruned and with quantizers, as runtime format 2 stores it. */
const SAMPLE = path.join(root, 'test/releases/runtime-2');

async function exported(model, sample, options = {}) {
  const outputDir = scratch();
  await st.exportRuntime(model, sample, { outputDir, ...options });
  return outputDir;
}

test.each(MODEL_NAMES)('%s runs at any batch size, on any number of threads', async (name) => {
  const { model, batchOf } = modelOf(name);
  const folder = await exported(model, batchOf(1));
  for (const [count, threads] of [
    [1, 1],
    [1, 3],
    [2, 2],
    [37, 2],
    [301, 5],
  ]) {
    const batch = batchOf(count);
    const loaded = await Model.load(folder, { threads });
    const actual = await loaded.run(arraysOf(batch));
    await loaded.close();
    const plain = st.noGrad(() => model.forward(batch));
    const expected = plain instanceof st.Tensor ? { output: plain } : plain;
    expect(Object.keys(actual)).toEqual(Object.keys(expected));
    for (const key of Object.keys(expected)) expectClose(tensorOf(actual[key]), expected[key], 2e-5);
  }
});

test.each(MODEL_NAMES)(
  'in int8, an item of %s gets the same alone, in a batch and among other callers',
  async (name) => {
    const { model, batchOf } = modelOf(name, { sparsity: 0.8 });
    const loaded = await Model.load(await exported(model, batchOf(2), { int8: true }));
    const batch = arraysOf(batchOf(9));
    const itemOf = (arrays, item) =>
      Object.fromEntries(
        Object.entries(arrays).map(([key, { data, shape }]) => {
          const size = data.length / shape[0];
          return [key, { data: data.slice(item * size, (item + 1) * size), shape: [1, ...shape.slice(1)] }];
        }),
      );
    const together = await loaded.run(batch);
    expect(await loaded.run(itemOf(batch, 4))).toEqual(itemOf(together, 4));
    const items = [8, 0, 3];
    expect(await Promise.all(items.map((item) => loaded.run(itemOf(batch, item))))).toEqual(
      items.map((item) => itemOf(together, item)),
    );
  },
);

test.each([
  ['ConvNet', () => new st.models.ConvNet()],
  ['ResNet', () => new st.models.ResNet({ depth: 18, numClasses: 7 })],
  ['MobileNetV2', () => new st.models.MobileNetV2({ numClasses: 7 })],
])('the commands export and time a %s', async (name, make) => {
  const [checkpoint, folder] = [scratch(), scratch()];
  st.saveCheckpoint(seeded(make), checkpoint);
  const size = name === 'ConvNet' ? [] : ['--image-size', '40'];
  const { maxError } = await cliJson([
    'export',
    checkpoint,
    '--format',
    'runtime',
    '--output-dir',
    folder,
    ...size,
  ]);
  expect(maxError).toBeLessThan(1e-4);
  const { inputShape } = await cliJson(['benchmark', folder, '--seconds', '0', '--batch-size', '2'], {
    env: { LIBTORCH: scratch() },
  });
  expect(inputShape).toEqual(name === 'ConvNet' ? [2, 1, 28, 28] : [2, 3, 40, 40]);
});

test('the file stores no pruned weight, even if all are', async () => {
  const bytesAt = async (sparsity) => {
    const layer = seeded(() => new st.nn.Linear(1003, 100, { bias: false }));
    layer.weight.detach().mul_(st.rand([100, 1003]).ge(sparsity));
    const { bytes, maxError } = await st.exportRuntime(layer, st.randn([2, 1003]), { outputDir: scratch() });
    expect(maxError).toBeLessThan(1e-5);
    return bytes / (4 * 100 * 1003);
  };
  expect([await bytesAt(0), await bytesAt(0.9), await bytesAt(1)]).toEqual(
    [1, 0.1 + 1 / 32, 1 / 32].map((share) => expect.closeTo(share, 2)),
  );
});

test('every operator that the runtime lacks is named, and nothing is written', async () => {
  class Odd extends st.nn.Module {
    inner = new Mlp();
    forward(x) {
      return this.inner.forward(x.cos()).cumsum(1).cos();
    }
  }
  const outputDir = path.join(scratch(), 'out');
  await expect(st.exportRuntime(new Odd(), st.randn([2, 8]), { outputDir })).rejects.toThrow(
    /no step for cos in .*, cumsum in .*compile\(\)/,
  );
  await expect(
    st.exportRuntime(new st.nn.Embedding(4, 4), st.randint(0, 4, [2, 3]), { outputDir }),
  ).rejects.toThrow('float32');
  await expect(st.exportRuntime(new Mlp(), undefined, { outputDir })).rejects.toThrow('needs a sample');
  expect(fs.existsSync(outputDir)).toBe(false);
});

test('wrong inputs are refused by name, and the queue is bounded', async () => {
  const folder = await exported(
    seeded(() => new st.nn.Linear(20, 30)),
    st.randn([2, 20]),
    { int8: true },
  );
  const model = await Model.load(folder, { maxQueue: 1 });
  const input = { data: new Float32Array(20), shape: [1, 20] };
  expect(model.inputs).toEqual({ input: [null, 20] });
  await expect(model.run({})).rejects.toThrow('input must be { data, shape }, with the shape [batch, 20]');
  await expect(model.run({ inptu: input })).rejects.toThrow("Did you mean 'input'");
  await expect(model.run({ input: { ...input, shape: [2, 10] } })).rejects.toThrow('[2, 20]');
  await expect(model.run({ input: { ...input, data: input.data.with(3, NaN) } })).rejects.toThrow('NaN');
  expect((await model.run({ input: { data: [], shape: [0, 20] } })).output.shape).toEqual([0, 30]);
  const controller = new AbortController();
  const first = model.run({ input }, { signal: controller.signal });
  await expect(model.run({ input })).rejects.toThrow(QueueFullError);
  controller.abort();
  await expect(first).rejects.toMatchObject({ name: 'AbortError' });
  await expect(Pipeline.create({ modelPath: folder })).rejects.toThrow('Model.load');
});

test('a folder of format 2 answers as it did', async () => {
  const { inputs, logits } = JSON.parse(fs.readFileSync(path.join(SAMPLE, 'expected.json'), 'utf8'));
  const outputs = await (await Model.load(SAMPLE)).run(inputs);
  expectClose(tensorOf(outputs.logits).flatten(), st.tensor(logits), 0.01);
});

test.each(MODEL_NAMES)(
  'a file of %s that was made wrongly gives an InputError or outputs, and never a crash',
  async (name) => {
    captureWarnings();
    const { model, batchOf } = modelOf(name, { sparsity: 0.7, isQuantized: name === 'branches' });
    const folder = await exported(model, batchOf(2), { int8: true });
    const inputs = arraysOf(batchOf(3));
    const { header: program, data: weights } = parseModelFile(
      fs.readFileSync(path.join(folder, 'runtime.safetensors')),
    );
    const paths = pathsIn(program).filter((keys) => keys.length > 1);
    const place = fc.constantFrom(...paths);
    const odd = fc.oneof(
      fc.constantFrom(-1, 0.5, 4096, 2 ** 31, 2 ** 53, null, 'x', {}, undefined),
      fc.nat(24),
    );
    // Mostly with a value that the same key has elsewhere, which gets past the checks of type.
    const edit = place.chain((keys) => {
      const alike = paths
        .filter((other) => other.at(-1) === keys.at(-1))
        .map((other) => valueAt(program, other));
      return fc.tuple(fc.constant(keys), fc.oneof(odd, fc.constantFrom(...alike)));
    });
    const flips = fc.array(fc.tuple(fc.nat(weights.length - 1), fc.constantFrom(0xff, 0x7f, 0x31)), {
      maxLength: 2,
    });
    const outcomes = new Set();
    const property = fc.asyncProperty(fc.array(edit, { maxLength: 2 }), flips, async (edits, bytes) => {
      const changed = structuredClone(program);
      for (const [keys, value] of edits) {
        const owner = valueAt(changed, keys.slice(0, -1));
        if (typeof owner === 'object' && owner) owner[keys.at(-1)] = structuredClone(value);
      }
      const damaged = Buffer.from(weights);
      for (const [at, value] of bytes) damaged[at] = value;
      const running = Model.load(sealModelFile({ header: changed, data: damaged })).then((loaded) =>
        loaded.run(inputs).finally(() => loaded.close()),
      );
      outcomes.add(
        await running.then(
          () => 'ran',
          (error) => (error.name === 'InputError' ? error.name : error.stack),
        ),
      );
    });
    await fc.assert(property, { seed: 5, numRuns: Number(process.env.FUZZ_RUNS ?? 300) });
    expect(outcomes).toEqual(new Set(['ran', 'InputError']));
  },
);
