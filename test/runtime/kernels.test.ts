// Every instruction set's loops, with each kernel, against libtorch. scripts/check-arm64.sh runs this with an arm64 Node.
import { execFileSync } from 'node:child_process';
import path from 'node:path';
import * as st from 'sparsetorch';
import { expect, test } from 'vitest';
import { captureWarnings, root, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';
import { arraysOf, MODEL_NAMES, modelOf } from './models.js';

const { OTHER_NODE, OTHER_CXX } = process.env;
const IS_ARM = Boolean(OTHER_NODE) || process.arch === 'arm64';
const SETS = IS_ARM ? ['baseline', 'dotprod'] : ['baseline', 'avx2', 'avxvnni', 'vnni'];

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
  const encoder = st.models
    .fromPretrained(tinyEncoder('bert', { hidden_size: 54, num_attention_heads: 3 }))
    .eval();
  const ids = { input_ids: st.randint(0, 300, [3, 33]) };
  cases.push(await caseOf('encoder', encoder, ids, { tolerance: 1e-5 }));
  cases.push(await caseOf('encoder in int8', encoder, ids, { int8: true, tolerance: 0.03 }));

  const [command, ...flags] = OTHER_NODE?.split(' ') ?? [process.execPath];
  const program = [
    ...flags,
    path.join(root, 'test/programs/run-folders.js'),
    ...cases.map(({ outputDir }) => outputDir),
  ];
  let first;
  for (const set of SETS) {
    for (const kernel of ['dense', 'sparse']) {
      const env = {
        ...process.env,
        SPARSETORCH_KERNELS: set,
        SPARSETORCH_LAYERS: kernel,
        ...(OTHER_CXX && { CXX: OTHER_CXX }),
      };
      const results = JSON.parse(execFileSync(command, program, { env, encoding: 'utf8' }));
      first ??= results;
      for (const [index, { name, expected, tolerance }] of cases.entries()) {
        const { instructionSet, values } = results[index];
        // A set that the CPU lacks runs as the next narrower one.
        expect(OTHER_NODE ? [set] : SETS.slice(0, SETS.indexOf(set) + 1)).toContain(instructionSet);
        const distanceFrom = (other) => st.tensor(values).sub(other).norm().div(expected.norm()).item();
        expect(distanceFrom(expected), `${name}, ${set}, ${kernel}`).toBeLessThan(tolerance);
        expect(distanceFrom(st.tensor(first[index].values)), `${name}, ${set}, ${kernel}`).toBeLessThan(
          Math.min(tolerance, 5e-3),
        );
      }
    }
  }
});
