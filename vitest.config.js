import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** Each of these folders is a mode of its own. */
const MODES = ['real', 'peers', 'platforms'];

/** These mostly start processes, and test no threads and no clock. So two run at once, with a thread each. */
const PAIRED =
  'cli|data|docs|evaluate|formats|hub|interchange|match|models|recipe|releases|server|setup|tasks|tfjs';

/** The tests that need the engines which test/global-setup.js is building come last. */
class EnginesLast extends BaseSequencer {
  async sort(files) {
    const isLate = ({ moduleId }) => Number(/test\/(hosts|runtime)\//.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isLate(a) - isLate(b));
  }
}

function projectsFor(mode) {
  if (MODES.includes(mode)) return [{ name: mode, include: [`test/${mode}/*.test.ts`], maxWorkers: 1 }];
  return [
    {
      name: 'paired',
      include: [`test/@(${PAIRED})/**/*.test.ts`],
      maxWorkers: 2,
      env: { OMP_NUM_THREADS: '1' },
      sequence: { groupOrder: 2 },
    },
    {
      name: 'alone',
      include: [`test/!(${MODES.join('|')}|${PAIRED})/**/*.test.ts`],
      // libtorch's threads spin while they wait, so files that share cores slow each other badly.
      maxWorkers: 1,
      sequence: { groupOrder: 1 },
    },
  ];
}

export default defineConfig(({ mode }) => ({
  test: {
    globalSetup: 'test/global-setup.js',
    sequence: { sequencer: EnginesLast },
    projects: projectsFor(mode).map(({ env, ...project }) => ({
      resolve: {
        alias: {
          'sparsetorch/tfjs': fileURLToPath(new URL('dist/tfjs/index.js', import.meta.url)),
          'sparsetorch/runtime/server': fileURLToPath(
            new URL('dist/runtime/server/index.js', import.meta.url),
          ),
          'sparsetorch/runtime/adapters': fileURLToPath(
            new URL('dist/runtime/adapters/index.js', import.meta.url),
          ),
          'sparsetorch/runtime': fileURLToPath(new URL('dist/serving/index.js', import.meta.url)),
          sparsetorch: fileURLToPath(new URL('dist/index.js', import.meta.url)),
        },
      },
      test: {
        ...project,
        // The built package runs as users run it, untransformed.
        server: { deps: { external: [/\/dist\//] } },
        isolate: false,
        // No other test may reach the real hub.
        env: ['real', 'platforms'].includes(mode) ? {} : { ...env, HF_HUB_OFFLINE: '1' },
        restoreMocks: true,
        unstubEnvs: true,
        testTimeout: mode === 'platforms' ? 1_800_000 : 180_000,
        hookTimeout: 180_000,
      },
    })),
  },
}));
