// releases/cascade is a stored cascade with coded tables, a convolution and a layer in four bits. Nothing in it may change.
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { expect, test } from 'vitest';
import { captureWarnings, root, runOnnx, scratch } from '../helpers.js';
import { parseModelFile, pathsIn, sealModelFile, valueAt } from './model-file.js';

const stored = (name) => path.join(root, 'test/releases/cascade', name);
const EXPECTED = JSON.parse(fs.readFileSync(stored('expected.json'), 'utf8'));
const TEXTS = Object.keys(EXPECTED);
const STRANGE = ['Zürich 東京', 'xqz jkw', ''];
const BYTES = fs.readFileSync(stored('runtime.safetensors'));

async function scoresOf(options, texts = TEXTS) {
  const pipeline = await Pipeline.create(options);
  return (await pipeline.predict(texts).finally(() => pipeline.close())).map(({ scores }) => scores.good);
}

function withRule(change) {
  const file = parseModelFile(BYTES);
  Object.assign(file.header.__metadata__.cascade, change);
  return { model: sealModelFile(file) };
}

/** Without their names, which number the program's steps and so change when steps are fused. */
function tensorsIn(bytes) {
  const { header, data } = parseModelFile(bytes);
  return Object.values(header)
    .filter((entry) => 'dtype' in entry)
    .map(({ dtype, shape, data_offsets }) => `${dtype} [${shape}] ${data.toString('hex', ...data_offsets)}`)
    .sort();
}

const near = (values, digits) => values.map((value) => expect.closeTo(value, digits));

test('the stored file answers as it did, in bulk and one text at a time', async () => {
  expect(parseModelFile(BYTES).header.__metadata__.requires).toEqual(
    expect.arrayContaining(['cascade:margins', 'encoding:codes', 'encoding:int4_layer', 'op:neighbours']),
  );
  const pipeline = await Pipeline.create({ model: BYTES });
  const singly = await Promise.all(TEXTS.map((text) => pipeline.predict(text)));
  await pipeline.close();
  expect(singly.map(({ scores }) => scores.good)).toEqual(await scoresOf({ model: BYTES }));
  expect(await scoresOf({ model: BYTES })).toEqual(near(Object.values(EXPECTED), 2));
});

test('each tier answers some texts, and strange ones go to the larger whatever the margins', async () => {
  const [own, eager, larger] = await Promise.all(
    [{}, { margins: [1e-9, 1e-9, 1e-9] }, { margins: [1e9, 1e9, 1e9] }].map((change) =>
      scoresOf(withRule(change)),
    ),
  );
  const passedOn = (scores) => TEXTS.filter((_, at) => scores[at] === larger[at]);
  expect(passedOn(eager)).toEqual(STRANGE);
  expect(passedOn(own).length).toBeGreaterThan(STRANGE.length);
  expect(passedOn(own).length).toBeLessThan(TEXTS.length);
  expect(own.every((score, at) => [eager[at], larger[at]].includes(score))).toBe(true);
});

test('its checkpoint gives the same answers in libtorch and in ONNX Runtime, and a file of the same weights', async () => {
  const model = st.models.fromPretrained(stored('checkpoint'));
  const tokenizer = st.data.Tokenizer.fromPretrained(stored('checkpoint'));
  const batchOf = async (texts) =>
    tokenizer.pad(await Promise.all(texts.map((text) => tokenizer.encode(text))));
  const [sample, inputs] = await Promise.all([batchOf(['good', 'a bad film']), batchOf(TEXTS)]);
  const exported = await new st.ModuleExporter(model, scratch()).exportOnnx(sample);
  for (const { logits } of [st.noGrad(() => model.forward(inputs)), await runOnnx(exported.path, inputs)]) {
    expect(logits.softmax(1).select(1, 1).tolist()).toEqual(near(Object.values(EXPECTED), 1));
  }
  const outputDir = scratch();
  expect((await st.exportRuntime(model, sample, { outputDir })).bytes).toBeLessThanOrEqual(BYTES.length);
  expect(tensorsIn(fs.readFileSync(path.join(outputDir, 'runtime.safetensors')))).toEqual(tensorsIn(BYTES));
  expect(await scoresOf({ modelPath: outputDir })).toEqual(await scoresOf({ model: BYTES }));
});

test('with other classes, its checkpoint loses the first tier, and says so', () => {
  const warnings = captureWarnings();
  const model = st.models.fromPretrained(stored('checkpoint'), {
    task: 'text-classification',
    labels: ['a', 'b'],
  });
  expect(model.namedParameters().filter(([name]) => name.startsWith('first_tier'))).toEqual([]);
  expect(warnings.join()).toContain('only its larger model is used');
});

test('a cascade that was made wrongly gives an InputError or answers, and never a crash', async () => {
  const original = parseModelFile(BYTES);
  const paths = pathsIn(original.header).filter(
    (keys) =>
      keys.length > 1 && !/^tokenizer|^config/.test(keys[0]) && !['tokenizer', 'config'].includes(keys[1]),
  );
  const odd = fc.oneof(
    fc.constantFrom(-1, 0.5, 2 ** 31, 2 ** 53, null, 'x', 'codes', {}, [], undefined),
    fc.nat(40),
  );
  const outcomes = new Set();
  const property = fc.asyncProperty(fc.constantFrom(...paths), odd, async (keys, value) => {
    const header = structuredClone(original.header);
    valueAt(header, keys.slice(0, -1))[keys.at(-1)] = structuredClone(value);
    const running = scoresOf({ model: sealModelFile({ header, data: original.data }) });
    outcomes.add(
      await running.then(
        () => 'ran',
        (error) => (error.name === 'InputError' ? error.name : error.stack),
      ),
    );
  });
  await fc.assert(property, { seed: 3, numRuns: Number(process.env.FUZZ_RUNS ?? 400) });
  expect(outcomes).toEqual(new Set(['ran', 'InputError']));
});
