// Every instruction set's loops, with each kernel, against libtorch. scripts/check-platforms.sh runs this with an arm64 Node.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import * as st from 'sparsetorch';
import { expect, test } from 'vitest';
import { captureWarnings, root, scratch, writeFile } from '../helpers.js';
import { installedProject } from '../hosts/project.js';
import { tinyEncoder } from '../text-helpers.js';
import { arraysOf, MODEL_NAMES, modelOf } from './models.js';

const { OTHER_NODE } = process.env;

/** Each set's flags in /proc/cpuinfo, from the narrowest. Apple's cores and qemu's `max` have no such file. */
const X64_SETS = {
  baseline: [],
  avx2: ['avx2', 'fma'],
  avxvnni: ['avx2', 'fma', 'avx_vnni'],
  vnni: ['avx512_vnni', 'avx512bw', 'avx512dq', 'avx512vl'],
};
const ARM_SETS = { baseline: [], dotprod: ['asimddp'], i8mm: ['asimddp', 'i8mm'] };

function setsOfCpu() {
  if (OTHER_NODE) return Object.keys(ARM_SETS);
  if (process.platform === 'darwin') return ['baseline', process.arch === 'arm64' ? 'dotprod' : 'avx2'];
  const flags = fs.readFileSync('/proc/cpuinfo', 'utf8').split(/\s+/);
  const sets = Object.entries(process.arch === 'arm64' ? ARM_SETS : X64_SETS);
  return sets.filter(([, own]) => own.every((flag) => flags.includes(flag))).map(([name]) => name);
}

/** Node 20 has relaxed SIMD only behind a flag. Whether its dot product is exact depends on V8 and on the CPU. */
const RELAXED = {
  backend: 'wasm',
  set: 'relaxed_dot',
  runs: OTHER_NODE ? ['relaxed_dot'] : ['baseline', 'relaxed_dot'],
  flags: !OTHER_NODE && process.version.startsWith('v20') ? ['--experimental-wasm-relaxed-simd'] : [],
};

/** This machine's compiler builds the clone's engine, which alone has the sanitizers. Zig builds the released ones. */
function engines() {
  const native = setsOfCpu().map((set) => ({ backend: 'native', set, runs: [set], flags: [] }));
  const own = OTHER_NODE ? [] : native.map((engine) => ({ ...engine, runtime: 'sparsetorch/runtime' }));
  if (process.env.ASAN_OPTIONS) return own;
  const project = installedProject(OTHER_NODE ? 'linux-arm64' : 'own');
  const runtime = pathToFileURL(path.join(project, 'node_modules/sparsetorch-runtime/index.js')).href;
  const wasm = [{ backend: 'wasm', set: 'baseline', runs: ['baseline'], flags: [] }, RELAXED];
  return [...own, ...[...native, ...wasm].map((engine) => ({ ...engine, runtime }))];
}

async function caseOf(name, model, batch, { int8 = false, tolerance }) {
  const outputDir = scratch();
  await st.exportRuntime(model, batch, { outputDir, int8 });
  writeFile('inputs.json', JSON.stringify(arraysOf(batch)), outputDir);
  const output = st.noGrad(() => model.forward(batch));
  const expected = output instanceof st.Tensor ? output : Object.values(output)[0];
  return { name, outputDir, expected: expected.flatten(), tolerance };
}

test('all give what libtorch does, and agree with one another', { timeout: 900_000 }, async () => {
  captureWarnings();
  const cases = [];
  for (const name of MODEL_NAMES) {
    const { model, batchOf } = modelOf(name, { sparsity: 0.7 });
    cases.push(await caseOf(name, model, batchOf(5), { tolerance: 1e-5 }));
    cases.push(await caseOf(`${name} in int8`, model, batchOf(5), { int8: true, tolerance: 0.03 }));
    const quantized = modelOf(name, { sparsity: 0.7, isQuantized: true });
    cases.push(await caseOf(`${name} with quantizers`, quantized.model, batchOf(5), { tolerance: 5e-3 }));
  }
  // Pairs of such weights and levels overflow 16 bits, unless they are taken apart.
  const extreme = new st.nn.Linear(38, 21, { bias: false });
  extreme.weight.detach().copy_(st.rand([21, 38]).gt(0.3).to('float32').mul(2).sub(1));
  cases.push(
    await caseOf('extreme weights', extreme, st.rand([7, 38]).round(), { int8: true, tolerance: 1e-5 }),
  );
  const encoder = st.models
    .fromPretrained(tinyEncoder('bert', { hidden_size: 54, num_attention_heads: 3 }))
    .eval();
  const ids = { input_ids: st.randint(0, 300, [3, 33]) };
  cases.push(await caseOf('encoder', encoder, ids, { tolerance: 1e-5 }));
  cases.push(await caseOf('encoder in int8', encoder, ids, { int8: true, tolerance: 0.03 }));

  // Long enough for the turned attention, with an odd number of keys and a last block of one vector.
  const wide = tinyEncoder('bert', {
    hidden_size: 96,
    num_attention_heads: 3,
    max_position_embeddings: 80,
    initializer_range: 0.2,
  });
  const passages = { input_ids: st.randint(0, 300, [2, 67]) };
  for (const int8 of [false, true]) {
    const model = st.models.fromPretrained(wide).eval();
    cases.push(
      await caseOf(`passages, int8 ${int8}`, model, passages, { int8, tolerance: int8 ? 0.06 : 1e-5 }),
    );
  }

  const [command, ...first] = OTHER_NODE?.split(' ') ?? [process.execPath];
  const script = path.join(root, 'test/programs/run-folders.js');
  const folders = cases.map(({ outputDir }) => outputDir);
  let earliest;
  for (const { runtime, backend, set, runs, flags } of engines()) {
    for (const kernel of ['dense', 'sparse']) {
      const env = {
        ...process.env,
        ATEN_CPU_CAPABILITY: '',
        SPARSETORCH_BACKEND: backend,
        SPARSETORCH_KERNELS: set,
        SPARSETORCH_LAYERS: kernel,
      };
      const args = [...first, ...flags, script, runtime, ...folders];
      const results = JSON.parse(execFileSync(command, args, { env, encoding: 'utf8' }));
      earliest ??= results;
      for (const [index, { name, expected, tolerance }] of cases.entries()) {
        const { instructionSet, values } = results[index];
        expect(runs).toContain(instructionSet);
        const distanceFrom = (other) => st.tensor(values).sub(other).norm().div(expected.norm()).item();
        expect(distanceFrom(expected), `${name}, ${backend}, ${set}, ${kernel}`).toBeLessThan(tolerance);
        expect(
          distanceFrom(st.tensor(earliest[index].values)),
          `${name}, ${backend}, ${set}, ${kernel}`,
        ).toBeLessThan(Math.min(tolerance, 5e-3));
      }
    }
  }
});
