import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { describe, expect, test, vi } from 'vitest';
import {
  expectClose,
  expectSameState,
  fixture,
  Mlp,
  recipeOf,
  root,
  scratch,
  wave,
  writeFile,
} from '../helpers.js';
import { zip } from '../zip.js';

const { nn, models, loadCheckpoint, readStateDict } = st;
const expected = fixture('torch-files');
const file = (name) => path.join(root, 'test/fixtures/torch', name);

/** Saves tensors under any names, and returns the safetensors file. */
function saveAs(tensors) {
  const [holder, folder] = [new nn.Identity(), scratch()];
  for (const [name, value] of Object.entries(tensors)) holder[name] = new nn.Buffer(value);
  st.saveCheckpoint(holder, folder);
  return writeFile('weights.bin', fs.readFileSync(path.join(folder, 'model.safetensors')));
}

describe('torch.save', () => {
  test.each(['state.pth', 'legacy.pth', 'nested.pth'])('%s loads', (name) => {
    const model = st.jit.load(file('scripted.pt'));
    for (const parameter of model.parameters()) nn.init.constant_(parameter, 0);
    expectClose(loadCheckpoint(model, file(name)).forward(expected.x), expected.logits);
  });

  test('views of one storage, and half types', () => {
    expect(
      Object.values(readStateDict(file('views.pth'))).map((value) => [value.dtype, value.tolist()]),
    ).toEqual([
      [
        'float32',
        [
          [2, 5],
          [3, 6],
          [4, 7],
        ],
      ],
      ['float32', [5, 5]],
      ['float32', [0, 1]],
      ['float32', []],
      ['float16', [0, 1, 2]],
      ['bfloat16', [0, 1, 2]],
      ['bool', [false, true, true]],
    ]);
  });

  test("SparseML's QAT names load, with their scales and recipe", () => {
    const model = new nn.Sequential(
      new nn.Conv2d(3, 4, 3),
      new nn.BatchNorm2d(4),
      new nn.ReLU(),
      new nn.Flatten(),
      new nn.Linear(196, 5),
    );
    expectClose(loadCheckpoint(model, file('qat.pth')).eval().forward(expected.x), expected.qatLogits);
    const folder = scratch();
    st.saveCheckpoint(model, folder);
    expect(st.ScheduledModifierManager.fromYaml(folder).modifiers[0].weightBits).toBe(4);
  });

  test('code is refused by name, and a mismatch lists keys', () => {
    expect(() => readStateDict(file('code.pth'))).toThrow(/needs Python's posix.getcwd.*never run/);
    expect(() => loadCheckpoint(new Mlp(), file('state.pth'))).toThrow(
      /missing keys: fc1.weight.*\n.*unexpected keys: stem.0.weight/,
    );
  });

  test('an absurd size is refused before anything is read', () => {
    const tensorOf = (size) =>
      `\x80\x02}U\x01wctorch._utils\n_rebuild_tensor_v2\n((U\x07storagectorch\nFloatStorage\nU\x010U\x03cpuK\x01tQK\x00J${size}\x85K\x00\x85tRs.`;
    const saved = (size) =>
      writeFile(
        'w.pth',
        zip({ 'a/data.pkl': Buffer.from(tensorOf(size), 'latin1'), 'a/data/0': Buffer.alloc(4) }),
      );
    expect(readStateDict(saved('\x03\x00\x00\x00')).w.shape).toEqual([3]);
    expect(() => readStateDict(saved('\xff\xff\xff\x7f'))).toThrow('declares a tensor of shape [2147483647]');
  });

  test.each(['views.pth', 'legacy.pth', 'safetensors'])(
    'any damage to %s gives tensors or an InputError',
    (name) => {
      const whole = fs.readFileSync(name === 'safetensors' ? saveAs(new Mlp().stateDict()) : file(name));
      const damaged = path.join(scratch(), 'damaged');
      const edits = fc.array(fc.tuple(fc.nat(Math.min(whole.length, 3500) - 1), fc.nat(255)), {
        maxLength: 3,
      });
      const property = fc.property(
        edits,
        fc.option(fc.nat(whole.length)),
        fc.boolean(),
        (changes, length, cuts) => {
          const bytes = Buffer.from(whole);
          for (const [at, value] of changes) bytes[at] = value;
          fs.writeFileSync(damaged, cuts && length !== null ? bytes.subarray(0, length) : bytes);
          try {
            st.tidy(() => void readStateDict(damaged));
          } catch (error) {
            expect(error).toBeInstanceOf(st.InputError);
          }
        },
      );
      fc.assert(property, { seed: 1, numRuns: 1500, unbiased: true });
    },
  );
});

test('sharded safetensors load, and no shard lies outside the folder', () => {
  const [model, folder] = [new Mlp(), scratch()];
  const names = Object.keys(model.stateDict());
  for (const name of names)
    fs.copyFileSync(saveAs({ [name]: model.stateDict()[name] }), path.join(folder, `${name}.safetensors`));
  const index = (prefix) =>
    writeFile(
      'model.safetensors.index.json',
      JSON.stringify({
        weight_map: Object.fromEntries(names.map((name) => [name, `${prefix}${name}.safetensors`])),
      }),
      folder,
    );
  index('');
  expectSameState(loadCheckpoint(new Mlp(), folder), model);
  index('../');
  expect(() => loadCheckpoint(new Mlp(), folder)).toThrow('in its own folder');
});

describe('vision models', () => {
  test.each(Object.entries(fixture('vision')))(
    "%s has torchvision's names and logits",
    (name, { layout, logits }) => {
      const depth = Number(/\d+/.exec(name)[0]);
      const model =
        name === 'mobilenet_v2'
          ? new models.MobileNetV2({ numClasses: 4 })
          : new models.ResNet({ depth, wide: name.startsWith('wide'), numClasses: 4 });
      const state = Object.entries(model.eval().stateDict());
      expect(
        createHash('sha256')
          .update(state.map(([key, value]) => `${key}:${value.shape}`).join(' '))
          .digest('hex'),
      ).toBe(layout);
      state.forEach(([, value], index) => {
        if (value.ndim > 1)
          value.copy_(wave(value.shape, index).mul(Math.sqrt((2 * value.size(0)) / value.numel())));
        else if (value.ndim > 0) value.copy_(wave(value.shape, index).mul(0.1).add(0.5));
      });
      expectClose(model.forward(wave([2, 3, 40, 40], 0)), logits, 1e-4);
    },
  );

  test("SparseML's names work in files and recipes; a stub finds the file; the head is replaced", () => {
    const model = new models.ResNet({ depth: 18, numClasses: 7 });
    const sparseml = (name) =>
      name
        .replace(/^(conv|bn)1/, 'input.$1')
        .replace(/^fc/, 'classifier.fc')
        .replace(/^layer(\d)/, (_, stage) => `sections.${stage - 1}`)
        .replace('downsample.0', 'identity.conv')
        .replace('downsample.1', 'identity.bn');
    const zoo = scratch();
    writeFile(
      'cv/mine/training/model.pth',
      fs.readFileSync(
        saveAs(
          Object.fromEntries(
            Object.entries(model.stateDict()).map(([name, value]) => [sparseml(name), value]),
          ),
        ),
      ),
      zoo,
    );
    const recipe = recipeOf(
      'GMPruningModifier { params: [sections.1.0.identity.conv.weight], final_sparsity: 0.5, end_epoch: 0 }',
      'QuantizationModifier { submodules: [input] }',
    );
    writeFile('cv/mine/recipe_mine.yaml', recipe, zoo);
    vi.stubEnv('SPARSEZOO_MODELS_PATH', zoo);

    expectSameState(models.fromPretrained('zoo:cv/mine'), model);
    const adapted = models.fromPretrained('zoo:cv/mine', { numClasses: 3 });
    st.ScheduledModifierManager.fromYaml('zoo:cv/mine?recipe_type=mine').apply(adapted);
    expect([
      adapted.fc.weight.shape,
      st.pruning.sparsityOf(adapted.getSubmodule('layer2.0.downsample.0').weight),
    ]).toEqual([[3, 512], 0.5]);
    expect(adapted.stateDict()).toHaveProperty(['conv1.weight_fake_quant.scale']);
    expect(() => models.fromPretrained('zoo:cv/other')).toThrow(
      /SparseZoo closed.*Pass the model's own path/,
    );
    expect(() => models.fromPretrained('zoo:../cv/mine')).toThrow('outside');
  });
});

describe('objects beside the weights', () => {
  const saved = (name) => path.join(root, 'test/fixtures/saved', name);

  test.each(['objects-2.pth', 'objects-4.pth', 'objects-5.pth', 'objects-subclass.pth'])(
    'are passed over in %s',
    (name) => {
      expect(
        Object.entries(readStateDict(saved(name))).map(([key, value]) => [key, value.flatten().tolist()]),
      ).toEqual([['weight', [0, 1, 2, 3, 4, 5]]]);
    },
  );

  test.each([
    ['sparse.pth', '_rebuild_sparse_tensor'],
    ['module.pth', 'torch.nn.modules.linear.Linear'],
  ])('never stand in for weights: %s', (name, needed) => {
    expect(() => readStateDict(saved(name))).toThrow(needed);
  });
});
