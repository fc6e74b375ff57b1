// search-2 and search-3 hold searches of 0.2.0's classifier, in those versions of search.json. Nothing in them may change.
import fs from 'node:fs';
import path from 'node:path';
import { compress } from 'sparsetorch';
import { expect, test } from 'vitest';
import { root, scratch } from '../helpers.js';
import { compressJob } from './models.js';

const stateIn = (folder) => JSON.parse(fs.readFileSync(path.join(folder, 'search.json'), 'utf8'));

test.each(['search-2', 'search-3'])('%s goes on, with its split', async (name) => {
  const outputDir = scratch();
  fs.cpSync(path.join(root, 'test/releases', name), outputDir, { recursive: true });
  const earlier = stateIn(outputDir);
  const job = compressJob((own) => path.join(root, 'test/releases/0.2.0', own));
  const { candidates } = await compress({ ...job, outputDir, time: earlier.seconds + 2 });
  expect(candidates.slice(0, earlier.candidates.length)).toEqual(earlier.candidates);
  expect(stateIn(outputDir).split).toEqual(earlier.split);
});

test.each(['search-2', 'search-3'])('%s goes on with a limit', async (name) => {
  const outputDir = scratch();
  fs.cpSync(path.join(root, 'test/releases', name), outputDir, { recursive: true });
  const earlier = stateIn(outputDir);
  const { keep, ...job } = compressJob((own) => path.join(root, 'test/releases/0.2.0', own));
  // A search of version 2 has its budget only in its report.
  fs.writeFileSync(path.join(outputDir, 'report.json'), JSON.stringify({ keep }));
  const { candidates, limits } = await compress({ ...job, outputDir, maxSize: '1MB', time: 2 });
  expect(candidates.slice(0, earlier.candidates.length).map(({ moves }) => moves)).toEqual(
    earlier.candidates.map(({ moves }) => moves),
  );
  expect(limits).toMatchObject([{ holds: true }]);
});
