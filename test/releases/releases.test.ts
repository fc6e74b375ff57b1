// Holds this version to what earlier ones stored and offered. Nothing in their folders may change.
import fs from 'node:fs';
import path from 'node:path';
import { compress, exportGguf, models, noGrad, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, root, scratch } from '../helpers.js';
import { compressJob, outputsOf, servedOutputs, trainerFor } from './models.js';
import { publicSurface } from './surface.js';
import { publicTypes } from './types.js';

const RELEASES = path.join(root, 'test/releases');

/** It runs every command's --help, so once is enough. */
let surface;

describe.each(fs.readdirSync(RELEASES).filter((name) => /^\d/.test(name)))('release %s', (version) => {
  const stored = (name) => path.join(RELEASES, version, name);
  const expected = JSON.parse(fs.readFileSync(stored('expected.json'), 'utf8'));
  const expectOutputs = (model, name, tolerance) =>
    expectClose(noGrad(() => outputsOf(model.eval(), name)).flatten(), tensor(expected[name]), tolerance);

  test.each(Object.keys(expected).filter((name) => name !== 'resumed'))(
    'its sample %s gives the outputs that it gave',
    (name) => expectOutputs(models.fromPretrained(stored(name)), name, 1e-4),
  );

  test('its run resumes', async () => {
    const model = models.fromPretrained(stored('mid-qat'));
    expect(await trainerFor(model).train({ resume: stored('mid-qat') })).toMatchObject({
      finished: true,
      step: 6,
    });
    // On another CPU, a value may round to the next level.
    expectOutputs(model, 'resumed', 5e-3);
  });

  // These formats came after it.
  if (version !== '0.1.0') {
    test('its deployments give the outputs that they gave', async () => {
      const outputs = await servedOutputs(stored);
      const recorded = JSON.parse(fs.readFileSync(stored('served.json'), 'utf8'));
      // On another CPU, a value may round to the next level, and a learnt head magnifies that.
      for (const [name, values] of Object.entries(recorded))
        expectClose(tensor(outputs[name]), tensor(values), /^(learnt|imported)/.test(name) ? 3e-2 : 5e-3);
    });

    test('its rounded language model is exported with the blocks that it stored', () => {
      const { file, types } = exportGguf(stored('ggml-blocks'), path.join(scratch(), 'model.gguf'));
      expect(types['blk.0.ffn_up.weight']).toBe('Q4_0');
      expectOutputs(models.fromPretrained(file), 'model.gguf', 1e-4);
    });

    test('its search goes on', async () => {
      const outputDir = scratch();
      fs.cpSync(stored('searched'), outputDir, { recursive: true });
      const earlier = JSON.parse(fs.readFileSync(stored('searched/search.json'), 'utf8'));
      const { candidates } = await compress({ ...compressJob(stored), outputDir, time: earlier.seconds + 3 });
      expect(candidates.slice(0, earlier.candidates.length)).toEqual(earlier.candidates);
    });
  }

  const lost = (name, now) => {
    const kept = new Set(now);
    const recorded = fs.readFileSync(stored(name), 'utf8').trim().split('\n');
    return recorded.filter((entry) => !kept.has(entry));
  };

  test('all that it exported, and every flag, is still there', () => {
    surface ??= publicSurface();
    expect(lost('surface.txt', surface)).toEqual([]);
  });

  test('every parameter takes what it took, and every result has the type that it had', () => {
    const knownNames = new Set(fs.readFileSync(stored('surface.txt'), 'utf8').split('\n'));
    expect(lost('types.txt', publicTypes(root, { knownNames }))).toEqual([]);
  });
});
