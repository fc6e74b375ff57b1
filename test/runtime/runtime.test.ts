import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { Model, Pipeline, QueueFullError } from 'sparsetorch/runtime';
import { describe, expect, test, vi } from 'vitest';
import {
  cli,
  cliJson,
  expectClose,
  fixture,
  node,
  recipeOf,
  root,
  scratch,
  seeded,
  wave,
  writeFile,
} from '../helpers.js';
import { textFixture, tinyEncoder } from '../text-helpers.js';

const SETS = ['baseline', 'dotprod', 'avx2', 'avxvnni', 'vnni'];
/** A tiny BERT classifier in int8, as runtime format 1 stores it. */
const SAMPLE = path.join(root, 'test/releases/runtime-1');

async function exported(checkpoint, ...flags) {
  const folder = scratch();
  await cliJson(['export', checkpoint, '--format', 'runtime', '--output-dir', folder, ...flags]);
  return folder;
}

function saved(model) {
  const folder = scratch();
  st.saveCheckpoint(model, folder);
  fs.cpSync(textFixture(model.family === 'roberta' ? 'roberta' : 'bert'), folder, { recursive: true });
  return folder;
}

const arraysOf = (tensors) =>
  Object.fromEntries(
    Object.entries(tensors).map(([name, value]) => [name, { data: value.data(), shape: value.shape }]),
  );
const tensorOf = ({ data, shape }) => st.tensor(data, { shape });

/** Each instruction set's outputs. One that the CPU lacks runs as the next narrower one. */
async function outputsOn(folder, inputs, threads = 2) {
  const all = [];
  for (const name of SETS) {
    vi.stubEnv('SPARSETORCH_KERNELS', name);
    const model = await Model.load(folder, { threads });
    expect(SETS.indexOf(model.instructionSet)).toBeLessThanOrEqual(SETS.indexOf(name));
    all.push(await model.run(arraysOf(inputs)));
    await model.close();
  }
  vi.unstubAllEnvs();
  return all;
}

const encoders = Object.entries(fixture('encoders')).filter(([name]) => !/multi-label|regression/.test(name));
test.each(encoders)("%s gives transformers' logits", async (_, { config, inputs, outputs }) => {
  const model = new st.models.TextModel(config);
  for (const [name, parameter] of model.namedParameters()) {
    const phase = Buffer.from(name.replace('decoder.', '')).reduce((a, b) => a + b, 0);
    st.noGrad(() => parameter.copy_(wave(parameter.shape, phase).mul(0.5)));
  }
  const given = Object.fromEntries(Object.entries(inputs).filter(([name]) => /_ids|_mask/.test(name)));
  for (const actual of await outputsOn(await exported(saved(model)), given)) {
    expect(Object.keys(actual)).toEqual(Object.keys(outputs).filter((name) => name !== 'loss'));
    for (const [name, values] of Object.entries(actual)) {
      const expected = outputs[name];
      const isPerToken = !config.architectures[0].includes('Sequence');
      const mask = isPerToken
        ? inputs.attention_mask.reshape(
            ...inputs.attention_mask.shape,
            ...expected.shape.slice(2).map(() => 1),
          )
        : 1;
      expectClose(tensorOf(values).narrow(-1, 0, expected.size(-1)), expected.mul(mask), 1e-4);
    }
  }
});

test.each(['gelu', 'gelu_new', 'relu', 'silu'])(
  'odd sizes and many lengths, with %s, in float and in int8',
  async (hidden_act) => {
    const sizes = {
      hidden_size: 111,
      num_attention_heads: 3,
      intermediate_size: 203,
      num_hidden_layers: 2,
      initializer_range: 0.1,
    };
    const model = seeded(
      () => new st.models.TextModel({ model_type: 'bert', vocab_size: 300, hidden_act, ...sizes }),
    ).eval();
    const lengths = st.tensor([1, 2, 7, 16, 17, 31, 32, 33, 64, 70, 5, 48, 3]);
    const inputs = {
      input_ids: st.randint(0, 300, [13, 70]),
      attention_mask: st.arange(70).lt(lengths.unsqueeze(1)).to('int64'),
    };
    const expected = st.noGrad(() =>
      model.forward(inputs).last_hidden_state.mul(inputs.attention_mask.unsqueeze(2)),
    );
    const [float, int8] = [scratch(), scratch()];
    await st.exportRuntime(model, inputs, { outputDir: float });
    await st.exportRuntime(model, inputs, { outputDir: int8, int8: true });
    for (const actual of await outputsOn(float, inputs))
      expectClose(tensorOf(actual.last_hidden_state), expected, 3e-5);

    const together = await outputsOn(int8, inputs);
    const alone = await outputsOn(
      int8,
      Object.fromEntries(Object.entries(inputs).map(([name, value]) => [name, value.narrow(0, 9, 1)])),
      3,
    );
    for (const [index, { last_hidden_state: states }] of together.entries()) {
      expect(tensorOf(states).sub(expected).norm().div(expected.norm()).item()).toBeLessThan(0.03);
      expect(tensorOf(states).narrow(0, 9, 1).equal(tensorOf(alone[index].last_hidden_state))).toBe(true);
    }
  },
);

test.each([
  ['SequenceClassification', ['good film', { text: 'bad', textPair: 'the film' }]],
  ['TokenClassification', ['ann lives in paris', { tokens: ['bob', 'lives'] }]],
  ['QuestionAnswering', [{ question: 'where?', context: 'ann lives in paris. '.repeat(9) }]],
  ['MaskedLM', ['ann lives in [MASK]']],
])('a Pipeline for %s answers as its checkpoint does', async (head, inputs) => {
  const checkpoint = tinyEncoder('bert', { architectures: [`BertFor${head}`] });
  const expected = await (await st.Pipeline.create({ modelPath: checkpoint })).predict(inputs);
  const roughly = JSON.parse(JSON.stringify(expected), (_, value) =>
    typeof value === 'number' ? expect.closeTo(value, 4) : value,
  );
  const modelPath = await exported(checkpoint);
  for (const kind of [Pipeline, st.Pipeline])
    expect(await (await kind.create({ modelPath })).predict(inputs)).toEqual(roughly);
});

test('a checkpoint with a removed block and quantizers exports in int8', async () => {
  const model = st.models.fromPretrained(
    tinyEncoder('bert', { architectures: ['BertForSequenceClassification'], num_hidden_layers: 3 }),
  );
  const inputs = { input_ids: st.randint(0, 30, [16, 16]) };
  const apply = (modifier) =>
    st.ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(model, { calibrationData: [inputs] });
  apply('LayerPruningModifier { layers: [bert.encoder.layer.2] }');
  const expected = st.noGrad(() => model.forward(inputs).logits);
  apply('QuantizationModifier {}');
  const folder = scratch();
  const { floatLayers } = await cliJson([
    'export',
    saved(model),
    '--format',
    'runtime',
    '--output-dir',
    folder,
  ]);
  expect(floatLayers.filter((name) => name.includes('encoder'))).toEqual([]);
  for (const { logits } of await outputsOn(folder, inputs)) expectClose(tensorOf(logits), expected, 0.02);
});

test('folders that hold another format are refused', async () => {
  const convnet = scratch();
  st.saveCheckpoint(new st.models.ConvNet(), convnet);
  const refusal = async (model, folder) =>
    (await cli(['export', model, '--format', 'runtime', '--output-dir', folder])).stderr;

  expect(await refusal(tinyEncoder(), convnet)).toContain('another format');
  await expect(Model.load(convnet)).rejects.toThrow('--format runtime');
});

test('a folder of format 1 answers as it did, with no libtorch', async () => {
  const env = { LIBTORCH: scratch() };
  const { text, score } = JSON.parse(fs.readFileSync(path.join(SAMPLE, 'expected.json'), 'utf8'));
  expect(await cliJson(['predict', '--model-path', SAMPLE, text], { env })).toMatchObject([
    { score: expect.closeTo(score, 2) },
  ]);
  expect(await cliJson(['benchmark', SAMPLE, '--seconds', '0'], { env })).toMatchObject({
    inputShape: [1, 34],
    timings: [{ engine: 'runtime' }],
  });
  const program = `import { Pipeline } from 'sparsetorch/runtime';
    await (await Pipeline.create({ modelPath: process.argv[1] })).predict('good');
    console.log(process.report.getReport().sharedObjects.filter((name) => /libtorch|libc10/.test(name)).length);`;
  expect(await node(['--input-type=module', '-e', program, SAMPLE], { env })).toMatchObject({
    status: 0,
    stdout: '0\n',
  });
});

describe('serving', () => {
  const TEXTS = Array.from({ length: 200 }, (_, index) => `${'good '.repeat(index % 20)}film`);

  test('concurrent callers get what each would get alone', async () => {
    const pipeline = await Pipeline.create({ modelPath: SAMPLE });
    const alone = [];
    for (const text of TEXTS) alone.push(await pipeline.predict(text));
    expect(await Promise.all(TEXTS.map((text) => pipeline.predict(text)))).toEqual(alone);
    expect([await pipeline.predict(TEXTS), await pipeline.predict([])]).toEqual([alone, []]);
    await pipeline.close();
    await expect(pipeline.predict('good')).rejects.toThrow('closed');
  });

  test('a full queue refuses, and an abort frees its place', async () => {
    const pipeline = await Pipeline.create({ modelPath: SAMPLE, maxQueue: 1 });
    const controller = new AbortController();
    const first = pipeline.predict(TEXTS, { signal: controller.signal });
    await expect(pipeline.predict('good')).rejects.toThrow(QueueFullError);
    controller.abort();
    await expect(first).rejects.toMatchObject({ name: 'AbortError' });
    expect(await pipeline.predict('good')).toHaveProperty('label');
  });

  test('a bad input fails its own call alone', async () => {
    const model = await Model.load(SAMPLE);
    const run = (ids) =>
      model.run({ input_ids: { data: ids, shape: [1, ids.length] } }).then(
        ({ logits }) => logits.shape,
        ({ message }) => message,
      );
    expect(await Promise.all([[2, 3], [2, 9999], [2 ** 32 + 2], new Array(99).fill(2), []].map(run))).toEqual(
      [
        [1, 2],
        ...['vocabulary', 'vocabulary', 'longer than', 'no tokens'].map((text) =>
          expect.stringContaining(text),
        ),
      ],
    );
    await expect(model.run({ input_ids: { data: [2], shape: [1, 2] } })).rejects.toThrow('that many values');
  });

  test('an ONNX export runs off the main thread, for many callers, and lets the process end', async () => {
    const sizes = {
      hidden_size: 256,
      intermediate_size: 4096,
      architectures: ['BertForSequenceClassification'],
    };
    const folder = scratch();
    await cliJson(['export', tinyEncoder('bert', sizes), '--format', 'onnx', '--output-dir', folder]);
    const program = `import { Pipeline } from 'sparsetorch';
      const [first, second] = await Promise.all([0, 1].map(() => Pipeline.create({ modelPath: process.argv[1] })));
      const texts = Array.from({ length: 16 }, (_, count) => 'good '.repeat(count + 9));
      const alone = await second.predict(texts[3]);
      await second.close();
      const isLoadedHere = Object.keys((await import('node:module')).createRequire(process.cwd() + '/').cache).some((name) => name.includes('onnxruntime'));
      const results = await Promise.all(texts.map((text) => first.predict(text)));
      const refusal = await second.predict('good').catch(({ message }) => message);
      console.log(JSON.stringify({ isLoadedHere, refusal, gap: Math.abs(results[3].score - alone.score) }));`;
    const { status, stdout, stderr } = await node(['--input-type=module', '-e', program, folder]);
    expect(status, stderr).toBe(0);
    expect(JSON.parse(stdout)).toEqual({
      isLoadedHere: false,
      refusal: expect.stringContaining('closed'),
      gap: expect.closeTo(0, 4),
    });
  });

  test("threads follow a container's quota", async () => {
    const { usableCores } = await import('../../dist/runtime/hosts/node-cores.js');
    const coresWith = (name, text) => usableCores(path.dirname(writeFile(name, text)));
    expect([coresWith('cpu.max', '150000 100000\n'), coresWith('cpu.max', 'max 100000\n')]).toEqual([
      1,
      usableCores(scratch()),
    ]);
  });
});

test('a damaged folder gives an InputError or outputs, and never a crash', async () => {
  const folder = scratch();
  const program = fs.readFileSync(path.join(SAMPLE, 'runtime.json'), 'utf8');
  const weights = fs.readFileSync(path.join(SAMPLE, 'runtime.safetensors'));
  const { steps } = JSON.parse(program);
  const keys = [...new Set(steps.flatMap(Object.keys))];
  const odd = fc.oneof(
    fc.constantFrom(...steps.flatMap(Object.values), -1, 0.5, 2 ** 53, null, 'x', {}),
    fc.array(fc.nat(steps.length), { maxLength: 3 }),
  );
  const edits = fc.array(fc.tuple(fc.nat(steps.length - 1), fc.constantFrom(...keys), odd), { maxLength: 2 });
  const flips = fc.array(fc.tuple(fc.nat(weights.length - 1), fc.constantFrom(0xff, 0x7f, 0x31, 0x39)), {
    maxLength: 3,
  });
  const outcomes = new Set();
  const property = fc.asyncProperty(edits, flips, fc.nat(20), async (changes, bytes, cut) => {
    const changed = JSON.parse(program);
    for (const [at, key, value] of changes) changed.steps[at][key] = value;
    const damaged = Buffer.from(weights);
    for (const [at, value] of bytes) damaged[at] = value;
    writeFile('runtime.json', JSON.stringify(changed), folder);
    writeFile('runtime.safetensors', cut === 7 ? damaged.subarray(0, -9) : damaged, folder);
    const inputs = { input_ids: { data: new Int32Array(7 * 30).fill(5), shape: [7, 30] } };
    const outcome = await Model.load(folder)
      .then((model) => model.run(inputs).finally(() => model.close()))
      .then(
        () => 'ran',
        ({ name }) => name,
      );
    outcomes.add(outcome);
  });
  await fc.assert(property, { seed: 3, numRuns: Number(process.env.FUZZ_RUNS ?? 600) });
  expect(outcomes).toEqual(new Set(['ran', 'InputError']));
  writeFile('runtime.json', JSON.stringify({ format_version: 99 }), folder);
  await expect(Model.load(folder)).rejects.toThrow('Upgrade it');
});
