import { models, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cli, cliJson, scratch } from '../helpers.js';

test('--help starts with compress, and each example has only flags of its command', async () => {
  const { stdout } = await cli(['--help']);
  const commands = [...stdout.split('Commands:')[1].matchAll(/^ {2}(?!help|recipe)([\w-]+)/gm)].map(
    ([, name]) => name,
  );
  expect(commands[0]).toBe('compress');
  const helps = await Promise.all(commands.map((command) => cli([command, '--help'])));
  for (const { stdout: help } of helps) {
    const [rest, example] = help.split('Example: ');
    const listed = [...rest.matchAll(/^ {2}(--[\w-]+)/gm)].map(([, flag]) => flag);
    const aliases = [...rest.matchAll(/(--\w+) is the same as (--[\w-]+|the argument)/g)];
    for (const [, , own] of aliases) expect([...listed, 'the argument']).toContain(own);
    for (const flag of example.match(/--[\w-]+/g))
      expect([...listed, ...aliases.map(([, alias]) => alias)]).toContain(flag);
  }
});

test('--model stands for an argument too', async () => {
  const folder = scratch();
  saveCheckpoint(new models.ConvNet(), folder);
  const expected = await cliJson(['inspect', folder]);
  expect(await cliJson(['inspect', '--model', folder])).toEqual(expected);
  expect(await cliJson(['inspect', `--model=${folder}`])).toEqual(expected);
});
