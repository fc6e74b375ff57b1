// Holds this version to what earlier ones stored and offered. Nothing in their folders may change.
import fs from 'node:fs';
import path from 'node:path';
import { models, noGrad, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, root } from '../helpers.js';
import { outputsOf, trainerFor } from './models.js';
import { publicSurface } from './surface.js';
import { publicTypes } from './types.js';

const RELEASES = path.join(root, 'test/releases');

describe.each(fs.readdirSync(RELEASES).filter((name) => /^\d/.test(name)))('release %s', (version) => {
  const stored = (name) => path.join(RELEASES, version, name);
  const expected = JSON.parse(fs.readFileSync(stored('expected.json'), 'utf8'));
  const expectOutputs = (model, name, tolerance) =>
    expectClose(noGrad(() => outputsOf(model.eval())).flatten(), tensor(expected[name]), tolerance);

  test.each(['dense', 'pruned', 'thinned', 'mid-qat', 'compressed'])(
    'its %s checkpoint gives the outputs that it gave',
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

  const lost = (name, now) => {
    const kept = new Set(now);
    const recorded = fs.readFileSync(stored(name), 'utf8').trim().split('\n');
    return recorded.filter((entry) => !kept.has(entry));
  };

  test('all that it exported, and every flag, is still there', () => {
    expect(lost('surface.txt', publicSurface())).toEqual([]);
  });

  test('every parameter takes what it took, and every result has the type that it had', () => {
    const knownNames = new Set(fs.readFileSync(stored('surface.txt'), 'utf8').split('\n'));
    expect(lost('types.txt', publicTypes(root, { knownNames }))).toEqual([]);
  });
});
