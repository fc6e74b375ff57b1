import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import {
  data,
  InputError,
  models,
  nn,
  optim,
  randn,
  readStateDict,
  ScheduledModifierManager,
  tidy,
  Trainer,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { node, program, scratch, writeFile } from '../helpers.js';

const SCRIPT = 'test/programs/faults.js';

async function expectUnbrokenResult(folder) {
  const unbroken = scratch();
  for (const outputDir of [unbroken, folder]) expect(await program('faults.js', [outputDir])).toBe(true);
  const [expected, actual] = [unbroken, folder].map((outputDir) =>
    fs.readFileSync(path.join(outputDir, 'model.safetensors')),
  );
  expect(actual.equals(expected)).toBe(true);
  expect(fs.readdirSync(folder)).toEqual(fs.readdirSync(unbroken));
}

test('after kill -9 at random moments, the last checkpoint opens and the run ends as an unbroken one', async () => {
  const folder = scratch();
  let kills = 0;
  // A save takes most of each step, so most kills land inside one.
  for (const delay of fc.sample(fc.integer({ min: 0, max: 12 }), { seed: 1, numRuns: 12, unbiased: true })) {
    const onStart = (child) => {
      let steps = 0;
      child.stderr.on('data', () => ++steps === 3 && setTimeout(() => child.kill('SIGKILL'), delay));
    };
    kills += (await node([SCRIPT, folder], { onStart })).signal === 'SIGKILL';
    expect(readStateDict(folder)['0.weight'].shape).toEqual([256, 64]);
  }
  expect(kills).toBeGreaterThanOrEqual(8);
  await expectUnbrokenResult(folder);
});

const canMount =
  spawnSync('unshare', ['--map-root-user', '--mount', 'mount', '-t', 'tmpfs', 'none', '/tmp']).status === 0;

test.skipIf(!canMount)('a full disk is named, and loses nothing that was saved', async () => {
  const [disk, copy] = [scratch(), scratch()];
  // Room for two checkpoints, and not for the third that comes before the oldest goes.
  const script =
    'disk=$1 copy=$2; shift 2; mount -t tmpfs -o size=600k none "$disk" && "$@"; cp -a "$disk/." "$copy"';
  const { stderr } = await node([SCRIPT, disk], {
    wrapper: ['unshare', '--map-root-user', '--mount', 'sh', '-c', script, 'sh', disk, copy],
  });
  expect(stderr).toMatch(/The disk is full, so \S+checkpoint-3 was not written/);
  expect(fs.readdirSync(copy)).toEqual(['checkpoint-1', 'checkpoint-2']);
  await expectUnbrokenResult(copy);
});

test('weights that a finite loss has made infinite replace no checkpoint', async () => {
  const [model, outputDir] = [new nn.Linear(2, 2), scratch()];
  const optimizer = new optim.SGD(model.parameters());
  let steps = 0;
  optimizer.registerStepPreHook(() => void (++steps === 3 && model.weight.grad.fill_(Infinity)));
  const trainer = new Trainer({
    model,
    optimizer,
    outputDir,
    epochs: 5,
    saveTotalLimit: 1,
    loss: (output) => output.sum(),
    trainDataset: [1],
    collator: () => ({ inputs: randn([1, 2]) }),
  });
  await expect(trainer.train()).rejects.toThrow(/weight is not finite after step 3/);
  expect(fs.readdirSync(outputDir)).toEqual(['checkpoint-2']);
});

describe('limits', () => {
  const recipe = (variable) => () =>
    ScheduledModifierManager.fromYaml(`x: ${variable}\nmodifiers:\n- !EpochRangeModifier {end_epoch: 1}`);

  test.each([
    ['size', (n) => `"${'a'.repeat(n)}"`, 2 ** 22, 2 ** 23, /at most 8 MB/],
    ['nesting', (n) => '['.repeat(n) + ']'.repeat(n), 50, 100_000, /64/],
    ['expression depth', (n) => `eval(${'('.repeat(n)}1${')'.repeat(n)})`, 30, 100_000, /more than 100 deep/],
  ])("a recipe's %s", (_, make, within, beyond, message) => {
    expect(recipe(make(within))).not.toThrow();
    expect(recipe(make(beyond))).toThrow(message);
  });

  test("a safetensors header's size", () => {
    const start = Buffer.concat([Buffer.from(BigUint64Array.of(2n ** 40n).buffer), Buffer.from('{}')]);
    expect(() => readStateDict(writeFile('model.safetensors', start))).toThrow(
      /declares a header of 1099511627776 bytes/,
    );
  });

  test.each(['zoo:../secret', 'zoo:/etc', 'zoo:a/../../b'])('%s stays in the models folder', (stub) => {
    for (const open of [models.fromPretrained, ScheduledModifierManager.fromYaml])
      expect(() => open(stub)).toThrow(/outside the models folder/);
  });
});

test('any damage to an IDX file gives a tensor or an InputError', () => {
  const whole = Buffer.from([0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 2, ...new Array(12).fill(7)]);
  const file = writeFile('images', whole);
  expect(data.readIdx(file).shape).toEqual([2, 3, 2]);
  const edits = fc.array(fc.tuple(fc.nat(27), fc.nat(255)), { maxLength: 3 });
  const property = fc.property(edits, fc.nat(80), fc.boolean(), (changes, length, isZipped) => {
    const bytes = isZipped ? gzipSync(whole) : Buffer.from(whole);
    for (const [at, value] of changes) bytes[at] = value;
    fs.writeFileSync(file, bytes.subarray(0, length));
    try {
      return tidy(() => data.readIdx(file).numel() > 0);
    } catch (error) {
      return error instanceof InputError;
    }
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
