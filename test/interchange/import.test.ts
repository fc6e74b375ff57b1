import fs from 'node:fs';
import path from 'node:path';
import { inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { Model } from 'sparsetorch/runtime';
import { describe, expect, test } from 'vitest';
import {
  captureWarnings,
  expectClose,
  fixture,
  noise,
  recipeOf,
  root,
  scratch,
  writeFile,
} from '../helpers.js';
import { zip } from '../zip.js';
import { runNodeCases } from './node-cases.js';

const { models, nn, onnx, ScheduledModifierManager } = st;
const inFixtures = (name) => path.join(root, 'test/fixtures', name);
const TOOLS = fixture('onnx/expected');

/** A copy of a file, with its graph changed. */
function changed(name, change, options = {}) {
  const model = onnx.load(inFixtures(name));
  change(model.graph);
  const file = path.join(scratch(), 'changed.onnx');
  onnx.save(model, file, options);
  return file;
}

describe('ONNX', () => {
  test("passes the onnx package's node tests", () => {
    const { passed, failed } = runNodeCases(inFixtures('onnx-nodes.json.gz'), scratch());
    expect(failed).toEqual({});
    expect(passed.length).toBeGreaterThan(1000);
  });

  test.each(Object.keys(TOOLS))("%s has ONNX Runtime's outputs, and layers that can be trained", (name) => {
    const { inputs, output } = TOOLS[name];
    const model = models.fromPretrained(inFixtures(`onnx/${name}.onnx`));
    const actual = model.forward(inputs);
    // On another CPU, a value between two levels may round the other way.
    expectClose(actual, output, /dynamic|qdq|qoperator/.test(name) ? 0.05 : 1e-4);
    actual.square().sum().backward();
    expect(model.namedParameters().filter(([, { grad }]) => !grad)).toEqual([]);
    const layer = name.startsWith('text') ? 'block.up' : 'head';
    expect(model.getSubmodule(layer)).toBeInstanceOf(nn.Linear);
  });

  test('every operator that is not supported is listed at once', () => {
    const file = changed('onnx/images.onnx', ({ node }) => {
      Object.assign(node[1], { opType: 'STFT' });
      for (const other of node.slice(2, 4)) Object.assign(other, { opType: 'Magic', domain: 'my.ops' });
    });
    expect(() => models.fromPretrained(file)).toThrow(/cannot run: STFT, my.ops.Magic \(2 times\)\./);
  });

  test('wrong inputs are refused with what the model takes', () => {
    const model = models.fromPretrained(inFixtures('onnx/text.onnx'));
    const { input_ids, attention_mask } = TOOLS.text.inputs;
    expect(() => model.forward({ input_ids, attention_mask })).toThrow(
      /input_ids: int64 \[batch, tokens\].*'token_type_ids' is undefined/,
    );
    expect(() => model.forward(noise(2, 6), attention_mask, attention_mask)).toThrow(
      /'input_ids' is a Tensor float32/,
    );
    expect(() => model.forward({ inputs: input_ids })).toThrow(/'inputs'/);
  });

  test('external data is read, travels with a checkpoint, and is missed by name', async () => {
    const source = new nn.Sequential({ fc: new nn.Linear(32, 32) });
    const folder = scratch();
    const report = await new st.ModuleExporter(source, folder).exportOnnx(noise(2, 32), {
      externalData: true,
      check: false,
    });
    st.saveCheckpoint(models.fromPretrained(report.path), path.join(folder, 'checkpoint'));
    fs.rmSync(`${report.path}.data`);
    expectClose(
      models.fromPretrained(path.join(folder, 'checkpoint')).forward(noise(3, 32)),
      source.forward(noise(3, 32)),
    );
    expect(() => models.fromPretrained(report.path)).toThrow(
      /keeps its weights in another file.*model.onnx.data/,
    );
  });

  test('a file for batches of one takes any, and goes into the runtime', async () => {
    class Rigid extends nn.Module {
      conv = new nn.Conv2d(1, 4, 3);
      fc = new nn.Linear(16, 3);
      forward(x) {
        return this.fc.forward(this.conv.forward(x).relu().reshape(1, 16));
      }
    }
    const source = new Rigid();
    const { path: file } = await new st.ModuleExporter(source, scratch()).exportOnnx(noise(1, 1, 4, 4), {
      dynamicAxes: {},
      check: false,
    });
    const model = models.fromPretrained(file);
    const images = noise(3, 1, 4, 4);
    const expected = st.cat(images.split(1).map((image) => source.forward(image)));
    expectClose(model.forward(images), expected);
    const outputDir = scratch();
    await st.exportRuntime(model, images, { outputDir });
    const served = await Model.load(outputDir);
    const { output } = await served.run({ input: { data: images.data(), shape: images.shape } });
    await served.close();
    expectClose(st.tensor(output.data, { shape: output.shape }), expected);
  });

  test('attention and GELU that are spelt out run in the runtime, in int8', async () => {
    captureWarnings();
    const exported = await new st.ModuleExporter(
      models.fromPretrained(inFixtures('images/vit')),
      scratch(),
    ).exportOnnx(noise(2, 3, 32, 32), { check: false });
    const model = models.fromPretrained(exported.path);
    const images = noise(4, 3, 32, 32);
    expect((await st.exportRuntime(model, images, { outputDir: scratch() })).maxError).toBeLessThan(1e-4);
    ScheduledModifierManager.fromYaml(recipeOf('QuantizationModifier {}')).apply(model, {
      calibrationData: [images],
    });
    expect((await st.exportRuntime(model, images, { outputDir: scratch() })).floatLayers).toEqual([]);
  });
});

/** The files in one of the fixtures' archives. */
function unzipped(file) {
  const bytes = fs.readFileSync(file);
  const files = {};
  for (let at = 0; bytes.readUInt32LE(at) === 0x04034b50;) {
    const start = at + 30 + bytes.readUInt16LE(at + 26);
    const end = start + bytes.readUInt32LE(at + 18);
    files[bytes.toString('utf8', at + 30, start)] = inflateRawSync(bytes.subarray(start, end));
    at = end;
  }
  return files;
}

describe('torch.export', () => {
  const files = unzipped(inFixtures('architectures/pixels/exported.pt2'));
  const withText = (suffix, from, to) => {
    const name = Object.keys(files).find((key) => key.endsWith(suffix));
    return writeFile('model.pt2', zip({ ...files, [name]: files[name].toString().replaceAll(from, to) }));
  };

  test.each(['os.system', 'torch.ops.aten.from_file.default', 'torch.ops.sparsetorch.run_section.default'])(
    'a file cannot call %s',
    (target) => {
      const file = withText('model.json', 'torch.ops.aten.relu.default', target);
      expect(() => models.fromPretrained(file)).toThrow(/cannot run: .*(system|from_file|run_section)/);
    },
  );

  test('pickled weights are not opened', () => {
    const file = withText('weights_config.json', '"use_pickle": false', '"use_pickle": true');
    expect(() => models.fromPretrained(file)).toThrow(/pickled object, which would run code/);
    const old = writeFile('old.pt2', zip({ 'model/serialized_exported_program.json': '{}' }));
    expect(() => models.fromPretrained(old)).toThrow(/older PyTorch/);
  });

  test("modules have PyTorch's names and classes", () => {
    const model = models.fromPretrained(inFixtures('architectures/attention/exported.pt2'));
    expect(model.getSubmodule('encoder.layers.0.self_attn').classNames()[0]).toBe('MultiheadAttention');
    expect(model.getSubmodule('encoder.layers.0.linear1')).toBeInstanceOf(nn.Linear);
    expect(model.getSubmodule('encoder.layers.0.dropout1')).toBeInstanceOf(nn.Dropout);
  });
});

describe.each([
  ['onnx', fs.readFileSync(inFixtures('onnx/text-fused.onnx')), Object.values(TOOLS['text-fused'].inputs)],
  ['onnx', fs.readFileSync(inFixtures('onnx/images-qoperator.onnx')), [noise(2, 3, 8, 8).keep()]],
  ['pt2', zip(unzipped(inFixtures('architectures/pixels/exported.pt2'))), [noise(2, 3, 10, 10).keep()]],
])('a damaged .%s file', (extension, whole, inputs) => {
  const runs = Number(process.env.FUZZ_RUNS ?? 150);
  const place = fc
    .double({ min: 0, max: 1, maxExcluded: true, noNaN: true })
    .chain(() => fc.noBias(fc.nat(whole.length - 1)));

  /** The error of opening and running it, if any. */
  function errorOf(bytes, folder) {
    try {
      const model = models.fromPretrained(writeFile(`damaged.${extension}`, bytes, folder));
      st.noGrad(() => model.forward(...inputs));
      return undefined;
    } catch (error) {
      return error;
    }
  }

  test('that is cut short is refused by name', () => {
    const folder = scratch();
    const check = (length) => {
      const error = errorOf(whole.subarray(0, length), folder);
      // A cut between two of its last fields leaves a whole graph.
      if (!error && length > whole.length - 200) return;
      expect(error).toBeInstanceOf(st.InputError);
      expect(error.message).toContain(`damaged.${extension}`);
    };
    fc.assert(fc.property(place, check), { seed: 1, numRuns: runs / 3 });
  });

  test('that has bytes changed runs, or gets a plain error', () => {
    const folder = scratch();
    const changes = fc.array(fc.tuple(place, fc.oneof(fc.nat(255), fc.integer({ min: 48, max: 57 }))), {
      minLength: 1,
      maxLength: 4,
    });
    const check = (edits) => {
      const bytes = Buffer.from(whole);
      for (const [at, value] of edits) bytes[at] = value;
      const error = errorOf(bytes, folder);
      expect(error ?? new st.InputError('')).toBeInstanceOf(st.InputError);
    };
    fc.assert(fc.property(changes, check), { seed: 1, numRuns: runs });
  });
});
