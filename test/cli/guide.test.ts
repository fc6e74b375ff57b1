import fs from 'node:fs';
import path from 'node:path';
import { models, saveCheckpoint, ScheduledModifierManager } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cli, cliJson, root, scratch, writeFile } from '../helpers.js';

test('--help starts with learn and compress, and each command has --json and an example with its own flags', async () => {
  const { stdout } = await cli(['--help']);
  const commands = [...stdout.split('Commands:')[1].matchAll(/^ {2}(?!help|recipe)([\w-]+)/gm)].map(
    ([, name]) => [name],
  );
  expect(commands.slice(0, 2)).toEqual([['learn'], ['compress']]);
  commands.push(['recipe', 'check'], ['recipe', 'init']);
  const helps = await Promise.all(commands.map((command) => cli([...command, '--help'])));
  for (const { stdout: help } of helps) {
    const [rest, example] = help.split('Example: ');
    const listed = [...rest.matchAll(/^ {2}(--[\w-]+)/gm)].map(([, flag]) => flag);
    expect(listed).toContain('--json');
    const aliases = [...rest.matchAll(/(--\w+) is the same as (--[\w-]+|the argument)/g)];
    for (const [, , own] of aliases) expect([...listed, 'the argument']).toContain(own);
    for (const flag of example.match(/--[\w-]+/g))
      expect([...listed, ...aliases.map(([, alias]) => alias)]).toContain(flag);
  }
});

function checkpoint() {
  const folder = scratch();
  saveCheckpoint(new models.ConvNet(), folder);
  return folder;
}

test('--model stands for an argument too', async () => {
  const folder = checkpoint();
  const expected = await cliJson(['inspect', folder]);
  expect(await cliJson(['inspect', '--model', folder])).toEqual(expected);
  expect(await cliJson(['inspect', `--model=${folder}`])).toEqual(expected);
});

test('a command that writes one file puts it into --output-dir, and --json names it', async () => {
  const model = ['--model', checkpoint()];
  const folder = path.join(scratch(), 'new folder');
  const output = ['--output-dir', folder];
  const read = (name) => fs.readFileSync(path.join(folder, name), 'utf8');

  const { path: file, recipe } = await cliJson(['recipe', 'init', ...model, ...output]);
  expect(read('recipe.yaml')).toBe(recipe);
  expect(ScheduledModifierManager.fromYaml(file).modifiers).not.toEqual([]);

  await cliJson(['inspect', ...model, ...output]);
  expect(read('report.html')).toContain('conv1');

  const predict = ['predict', '--model', path.join(root, 'test/releases/runtime-1'), 'good film'];
  const [expected] = await cliJson(predict);
  expect(await cliJson([...predict, ...output])).toEqual({
    path: path.join(folder, 'predictions.jsonl'),
    rows: 1,
  });
  expect(JSON.parse(read('predictions.jsonl'))).toEqual(expected);
  await cliJson([...predict, ...output, '--output-file', 'own.jsonl']);
  expect(read('own.jsonl')).toBe(read('predictions.jsonl'));
});

test('setup --json prints nothing but its result', async () => {
  expect(await cliJson(['setup'])).toMatchObject({ libtorch: expect.stringMatching(/^2\./) });
});

test("benchmark --data times a text model on a file's rows", async () => {
  const command = ['benchmark', '--model', path.join(root, 'test/releases/runtime-1'), '--seconds', '0'];
  const data = ['--data', writeFile('d.csv', 'text,label\ngood film,1\n,0\nbad film,0\n')];
  expect(await cliJson([...command, ...data])).toMatchObject({
    inputs: 2,
    timings: [{ engine: 'one at a time' }, { engine: 'in bulk' }],
  });
  expect(await cli([...command, ...data, '--batch-size', '4'])).toMatchObject({ status: 2, stdout: '' });
  expect(await cli(['benchmark', checkpoint(), ...data])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Leave --data out'),
  });
});
