import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import { modifiers, RecipeError, ScheduledModifierManager } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { captureWarnings, fixture, recipeOf, root, writeFile } from '../helpers.js';

const load = (source, recipeVariables = undefined) =>
  ScheduledModifierManager.fromYaml(source, { recipeVariables });
const entries = (manager) =>
  manager.modifiers.map((modifier) => ({ type: modifier.type, ...modifier.toEntry().settings }));
const evaluate = (expression) =>
  load(`a: 3\nb: 7.5\nmetadata:\n  x: ${JSON.stringify(`eval(${expression})`)}\nmodifiers: []`).metadata.x;

const TAGGED = `# Café
version: 1.1.0
end: eval(half * 2)
half: &half 2.5
lr: &lr 8e-5
block: [1, 4]
__metadata__: { owner: "a: b" }

training_modifiers:
  - !SetLearningRateModifier
    start_epoch: *half
    learning_rate: *lr
    constant_logging: 1
pruning_modifiers:
  - !GMPruningModifier
    params: [
    fc1, "re:fc2"
  ]
    final_sparsity: 0.8
    end_epoch: eval(end)
    mask_type: eval(block)
    leave_enabled: True
`;
const EXPECTED = [
  { type: 'SetLearningRateModifier', start_epoch: 2.5, learning_rate: 8e-5, constant_logging: true },
  {
    type: 'GMPruningModifier',
    params: ['fc1', 're:fc2'],
    final_sparsity: 0.8,
    end_epoch: 5,
    mask_type: [1, 4],
    leave_enabled: true,
  },
];
const STAGED = `
epochs: 4
first_stage:
  epochs: 2
  a_modifiers:
    EpochRangeModifier: { end_epoch: eval(epochs) }
second_stage:
  b_modifiers:
    - !EpochRangeModifier { start_epoch: 2, end_epoch: eval(epochs) }
`;

describe('sources', () => {
  const markdown = `<!--\nA licence\n-->\n\n---\n${TAGGED}---\n# Notes\n\n---\nnot: [yaml\n`;

  test.each([
    ['text', () => TAGGED],
    ['Markdown text', () => markdown],
    ['a YAML file', () => writeFile('r.yml', `---\n${TAGGED}`)],
    ['a Markdown file', () => writeFile('r.md', markdown)],
    ['a BOM and CRLF', () => writeFile('r.md', `\uFEFF${markdown.replaceAll('\n', '\r\n')}`)],
    ['UTF-16', () => writeFile('r.yaml', Buffer.from(`\uFEFF${TAGGED}`, 'utf16le'))],
    ['Windows-1252', () => writeFile('r.yaml', Buffer.from(TAGGED, 'latin1'))],
  ])('%s', (_, source) => expect(entries(load(source()))).toEqual(EXPECTED));

  test('Markdown keeps its line numbers', () => {
    const file = writeFile('r.md', markdown.replace('0.8', '8'));
    expect(() => load(file)).toThrow(`${file}:24: GMPruningModifier: 'final_sparsity' must be at most 1`);
  });

  test('both dialects have stages, with variables of their own', () => {
    const manager = load(STAGED);
    expect([manager.stageNames, manager.modifiers.map((modifier) => modifier.endEpoch)]).toEqual([
      ['first_stage', 'second_stage'],
      [2, 4],
    ]);
    expect(load(STAGED, { epochs: 3 }).modifiers.map((modifier) => modifier.endEpoch)).toEqual([3, 3]);
  });

  test('merge keys work', () => {
    expect(
      entries(
        load(
          `span: &span { start_epoch: 1, end_epoch: 2 }\n${recipeOf('EpochRangeModifier { <<: *span, end_epoch: 3 }')}`,
        ),
      ),
    ).toEqual([{ type: 'EpochRangeModifier', start_epoch: 1, end_epoch: 3 }]);
  });

  const shipped = fs
    .readdirSync(path.join(root, 'recipes'), { recursive: true })
    .filter((name) => name.endsWith('.yaml'));
  test.each([TAGGED, STAGED, ...shipped.map((name) => path.join(root, 'recipes', name))])(
    'recipe %# round-trips',
    (source) => {
      const manager = load(source);
      const again = load(manager.toYaml());
      expect([entries(again), again.version, again.metadata, again.stageNames]).toEqual([
        entries(manager),
        manager.version,
        manager.metadata,
        manager.stageNames,
      ]);
    },
  );

  test('version and metadata are kept', () => {
    const manager = ScheduledModifierManager.fromYaml(TAGGED, {
      metadata: { run: 1 },
      addModifiers: [new modifiers.EpochRangeModifier({ endEpoch: 9 })],
    });
    expect([manager.version, manager.metadata, manager.minEpochs, manager.maxEpochs]).toEqual([
      '1.1.0',
      { owner: 'a: b', run: 1 },
      2.5,
      9,
    ]);
  });
});

describe('variables', () => {
  test.each(Object.entries(fixture('expressions')))('%s is %d, as in Python', (expression, value) =>
    expect(evaluate(expression)).toBe(value),
  );

  test.each([{ half: 1, block: [2, 2] }, '{"half": 1, "block": [2, 2]}', 'half=1, block=[2,2]'])(
    '%j overrides aliases too',
    (overrides) => {
      expect(entries(load(TAGGED, overrides))).toMatchObject([
        { start_epoch: 1 },
        { end_epoch: 2, mask_type: [2, 2] },
      ]);
    },
  );

  test.each([
    'process.exit(1)',
    'constructor',
    'a.toString()',
    '1 / 0',
    '(-8) ** 0.5',
    '1 +',
    '('.repeat(5000),
  ])('eval refuses case %#', (expression) => {
    expect(() => evaluate(expression)).toThrow(RecipeError);
  });

  test('any expression gives a finite number or a RecipeError', () => {
    const pieces = fc.constantFrom(
      ...'1 0 2.5 1e400 a b c + - * / // % ** ( ) , min round int . " e'.split(' '),
    );
    const property = fc.property(fc.array(pieces, { maxLength: 8 }), (parts) => {
      try {
        return Number.isFinite(evaluate(parts.join(' ')));
      } catch (error) {
        return error instanceof RecipeError;
      }
    });
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });
});

describe('mistakes', () => {
  test.each([
    [
      'final_sparsity:',
      'final_sparsty:',
      /^recipe:19: .*no key 'final_sparsty'. Did you mean 'final_sparsity'/,
    ],
    ['!GMPruningModifier', '!GMPruneModifier', /^recipe:15: .*Did you mean 'GMPruningModifier'/],
    ['eval(end)', 'eval(ned)', /^recipe:20: .*no variable 'ned'. Did you mean 'end'/],
    ['&half 2.5', '&half eval(end)', /^recipe:4: .*cycle: end -> half -> end/],
    ['*lr', '*rl', /^recipe:12: .*Did you mean 'lr'/],
    ['8e-5', 'fast', /^recipe:12: .*'learning_rate' must be a number, but is the string 'fast'/],
    ['    learning_rate: *lr\n', '', /^recipe:10: .*'learning_rate' is missing/],
    ['leave_enabled: True', 'inter_func: cubik', /^recipe:22: .*Did you mean 'cubic'/],
    ['leave_enabled: True', 'start_epoch: 6', /^recipe:20: .*is before 'start_epoch'/],
    ['leave_enabled: True', 'params: fc1', /^recipe:22: The key 'params' appears twice/],
    ['eval(block)', 'blok4', /^recipe:21: .*Did you mean 'block4'/],
    ['eval(block)', '2:4', /^recipe:19: .*means a sparsity of 0.5/],
    ['pruning_modifiers', 'pruning_modifers', /^recipe:14: .*only keys that contain 'modifiers'/],
    ['block: [1, 4]', 'block: [1, 4', /^recipe:7: .*not closed/],
  ])('%s as %s', (right, wrong, message) =>
    expect(() => load(TAGGED.replace(right, wrong))).toThrow(message),
  );

  test('an unknown override, a missing file and a file that is no recipe', () => {
    expect(() => load(TAGGED, 'halve=1')).toThrow("Did you mean 'half'?");
    expect(() => load('missing.yaml')).toThrow('There is no recipe at missing.yaml');
    expect(() => load(writeFile('empty.yaml', ''))).toThrow('This is no recipe');
  });

  test('aliases that multiply are refused', () => {
    const levels = Array.from({ length: 30 }, (_, i) => `v${i + 1}: &v${i + 1} [*v${i}, *v${i}, *v${i}]`);
    expect(() => load(['v0: &v0 1', ...levels, 'modifiers: []'].join('\n'))).toThrow('aliases expand');
  });

  test('a retired key gets a note', () => {
    const warnings = captureWarnings();
    expect(entries(load(TAGGED.replace('leave_enabled: True', 'log_types: __ALL__')))[1]).not.toHaveProperty(
      'log_types',
    );
    expect(warnings).toEqual([expect.stringMatching(/recipe:22: .*'log_types' is retired/)]);
  });
});

test('a stray byte in UTF-8 is refused by its line, and not read as another code page', () => {
  const file = writeFile('r.yaml', Buffer.concat([Buffer.from('# café\n# '), Buffer.from([0xff])]));
  expect(() => ScheduledModifierManager.fromYaml(file)).toThrow(/line 2: a byte is not UTF-8/);
});
