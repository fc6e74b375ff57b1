// search-2 holds a search of 0.2.0's classifier, in search.json 2. Nothing in it may change.
import fs from 'node:fs';
import path from 'node:path';
import { compress } from 'sparsetorch';
import { expect, test } from 'vitest';
import { root, scratch } from '../helpers.js';
import { compressJob } from './models.js';

const stateIn = (folder) => JSON.parse(fs.readFileSync(path.join(folder, 'search.json'), 'utf8'));

test('a search in search.json 2 goes on, with its split', async () => {
  const outputDir = scratch();
  fs.cpSync(path.join(root, 'test/releases/search-2'), outputDir, { recursive: true });
  const earlier = stateIn(outputDir);
  const job = compressJob((name) => path.join(root, 'test/releases/0.2.0', name));
  const { candidates } = await compress({ ...job, outputDir, time: earlier.seconds + 2 });
  expect(candidates.slice(0, earlier.candidates.length)).toEqual(earlier.candidates);
  expect(stateIn(outputDir).split).toEqual(earlier.split);
});
