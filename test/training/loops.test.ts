// What a recipe must get right in loops and models of the user's own.
import fs from 'node:fs';
import path from 'node:path';
import { nn, optim, randn, ScheduledModifierManager, zeros } from 'sparsetorch';
import { expect, test } from 'vitest';
import {
  captureWarnings,
  cli,
  cliJson,
  expectClose,
  managed,
  Mlp,
  recipeOf,
  sample,
  scratch,
  seeded,
  writeFile,
} from '../helpers.js';

test('modifiers below the front matter are refused, unless they are an example', () => {
  const front = '---\nmodifiers:\n  - !EpochRangeModifier { end_epoch: 2 }\n---\n';
  const more = 'more_modifiers:\n  - !SetLearningRateModifier { learning_rate: 0.1 }\n';
  for (const name of ['r.md', 'r']) {
    expect(() => ScheduledModifierManager.fromYaml(writeFile(name, `${front}\n${more}`))).toThrow(
      /Line 6 has modifiers below/,
    );
  }
  expect(() => ScheduledModifierManager.fromYaml(writeFile('r.yaml', front + more))).toThrow();
  expect(
    ScheduledModifierManager.fromYaml(writeFile('r.md', `${front}# Notes\n\`\`\`yaml\n${more}\`\`\`\n`))
      .modifiers,
  ).toHaveLength(1);
});

test('a shipped recipe is found by name from any folder, unless a file there has that name', async () => {
  const cwd = scratch();
  const count = async (name) => (await cliJson(['recipe', 'check', name], { cwd })).modifiers.length;
  expect(await count('transfer/sst2')).toBe(await count('recipes/transfer/sst2.yaml'));
  expect(await count('./recipes/transfer/sst2.yaml')).toBeGreaterThan(1);
  writeFile('recipes/transfer/sst2.yaml', recipeOf('EpochRangeModifier { end_epoch: 1 }'), cwd);
  expect(await count('recipes/transfer/sst2.yaml')).toBe(1);
});

test('emulatedStep keeps a recipe on time while accumulation rises', () => {
  const recipe = recipeOf(
    'GMPruningModifier { params: fc1.weight, final_sparsity: 0.5, end_epoch: 3, update_frequency: 0.5 }',
  );
  const { model, manager, step } = managed(recipe, { stepsPerEpoch: 12 });
  for (const accumulation of [1, 2, 4]) {
    for (let batch = 1; batch <= 12; batch++) {
      if (batch % accumulation === 0) step();
      else manager.emulatedStep();
    }
  }
  expect([manager.epoch, model.fc1.weight.eq(0).sum().item()]).toEqual([3, 80]);
});

test.each([
  [(logits, aux) => ({ aux, logits }), '', 0],
  [(logits, aux) => [aux, logits], ', distill_output_keys: [1]', 0],
  [(logits, aux) => [logits, aux], '', /outputs 0, 1, but the teacher only one/],
])('an output that only training adds is not distilled (%#)', (outputsOf, keys, expected) => {
  const teacher = seeded(() => new Mlp()).eval();
  const { manager } = managed(recipeOf(`DistillationModifier { hardness: 1${keys} }`), {
    distillationTeacher: teacher,
  });
  const studentInputs = randn([3, 8]);
  const loss = () =>
    manager
      .lossUpdate(zeros([]), {
        studentInputs,
        studentOutputs: outputsOf(teacher.forward(studentInputs), randn([3, 4])),
      })
      .item();
  if (expected === 0) expect(loss()).toBeCloseTo(0, 6);
  else expect(loss).toThrow(expected);
});

test.each(['__ALL_PRUNABLE__', '1.weight', '1.weight, param_groups: [[1.weight]]'])(
  'a transposed convolution is pruned and thinned by %s',
  (params) => {
    const model = seeded(
      () =>
        new nn.Sequential(
          new nn.Conv2d(3, 6, 1),
          new nn.ConvTranspose2d(6, 8, 2),
          new nn.ReLU(),
          new nn.ConvTranspose2d(8, 2, 2),
        ),
    );
    const input = randn([1, 3, 4, 4]);
    const apply = (modifier) =>
      ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(model, { calibrationData: [input] });
    apply(`StructuredPruningModifier { params: ${params}, final_sparsity: 0.5, end_epoch: 0 }`);
    expect(model.at(1).weight.transpose(0, 1).flatten(1).eq(0).all(1).sum().item()).toBe(4);
    const before = model.forward(input);
    apply('LayerThinningModifier {}');
    expect([model.at(1).weight.size(1), model.at(1).outChannels, model.at(3).weight.shape]).toEqual([
      4,
      4,
      [4, 2, 2, 2],
    ]);
    expectClose(model.forward(input), before);
  },
);

test('a layer that structured pruning cannot reach is named', () => {
  const warnings = captureWarnings();
  const model = new nn.Sequential(
    new nn.Conv2d(3, 4, 1),
    new nn.Conv2d(4, 4, 1, { groups: 2 }),
    new nn.Conv2d(4, 2, 1),
  );
  const recipe = recipeOf('StructuredPruningModifier { final_sparsity: 0.5, end_epoch: 0 }');
  ScheduledModifierManager.fromYaml(recipe).modify(model, new optim.SGD(model.parameters(), { lr: 0.1 }), {
    stepsPerEpoch: 1,
  });
  expect(warnings).toEqual([expect.stringContaining('leaves 1.weight whole')]);
});

test("SparseML's training line and export line work in a row, and a broken log line is counted", async () => {
  const cwd = scratch();
  await cliJson(['image_classification.train', '--dataset-path', sample, '--epochs', '0.3'], { cwd });
  await cliJson(
    ['image_classification.export_onnx', '--checkpoint_path', './checkpoint.pth', '--dataset-path', sample],
    { cwd },
  );
  expect(fs.existsSync(path.join(cwd, 'deployment/model.onnx'))).toBe(true);

  fs.appendFileSync(path.join(cwd, 'output/log.jsonl'), '{"epoch": 0.\nnot json\n');
  expect((await cli(['inspect', 'output', '--html', 'page.html'], { cwd })).stderr).toContain(
    '2 broken lines',
  );
  expect(fs.readFileSync(path.join(cwd, 'page.html'), 'utf8')).toContain('2 broken lines');
});

test('an ETA never has 60 seconds', async () => {
  const { formatDuration } = await import('../../dist/common/progress.js');
  expect([59.4, 59.6, 539.7, 541].map(formatDuration)).toEqual(['59s', '1m0s', '9m0s', '9m1s']);
});
