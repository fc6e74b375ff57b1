import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** The tests that need the engines which test/global-setup.js is building come last. */
class EnginesLast extends BaseSequencer {
  async sort(files) {
    const isLate = ({ moduleId }) => Number(/test\/(hosts|runtime|setup)\//.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isLate(a) - isLate(b));
  }
}

export default defineConfig(({ mode }) => ({
  resolve: {
    alias: {
      'sparsetorch/tfjs': fileURLToPath(new URL('dist/tfjs/index.js', import.meta.url)),
      'sparsetorch/runtime': fileURLToPath(new URL('dist/serving/index.js', import.meta.url)),
      sparsetorch: fileURLToPath(new URL('dist/index.js', import.meta.url)),
    },
  },
  test: {
    include: [
      ['real', 'peers', 'platforms'].includes(mode)
        ? `test/${mode}/*.test.ts`
        : 'test/!(real|peers|platforms)/**/*.test.ts',
    ],
    globalSetup: 'test/global-setup.js',
    sequence: { sequencer: EnginesLast },
    // The built package runs as users run it, untransformed.
    server: { deps: { external: [/\/dist\//] } },
    // libtorch's threads spin while they wait, so files that share cores slow each other badly.
    fileParallelism: false,
    isolate: false,
    // No other test may reach the real hub.
    env: ['real', 'platforms'].includes(mode) ? {} : { HF_HUB_OFFLINE: '1' },
    restoreMocks: true,
    unstubEnvs: true,
    testTimeout: mode === 'platforms' ? 1_800_000 : 180_000,
    hookTimeout: 180_000,
  },
}));
