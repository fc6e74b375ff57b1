// Prints digests of what our kernels compute, for comparing one version of them with another.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as st from 'sparsetorch';

// libtorch's own random numbers differ between instruction sets.
let state = 1;
const uniform = () => (state = (state * 48271) % 2147483647) / 2147483647;
const noise = (shape, shapeValue = (x) => x) =>
  st.tensor(
    Float32Array.from({ length: shape.reduce((a, b) => a * b) }, () => shapeValue(uniform() - uniform())),
    { shape },
  );

const digests = {};
const record = (name, tensor) =>
  (digests[name] = createHash('sha256').update(tensor.data()).digest('hex').slice(0, 12));
const SHAPES = [
  [1, 1],
  [3, 7],
  [5, 67],
  [2, 5, 3, 3],
  [523, 1021],
];
const VALUES = { smooth: (x) => x, tied: (x) => Math.round(3 * x), sparse: (x) => (x < 0.5 ? 0 : x) };

for (const shape of process.argv[2] === 'name' ? [] : SHAPES) {
  const inLayout = (tensor) => (shape.length === 4 ? tensor.to({ memoryFormat: 'channels_last' }) : tensor);
  for (const [kind, shapeValue] of Object.entries(VALUES)) {
    for (const sparsity of [0, 0.3, 0.8, 1]) {
      const weight = inLayout(noise(shape, shapeValue));
      const mask = st.pruning.loadMaskCreator('unstructured').createSparsityMask(weight, sparsity);
      st.pruning.applyMask(weight, inLayout(mask));
      record(`mask ${shape} ${kind} ${sparsity}`, mask);
      record(`masked ${shape} ${kind} ${sparsity}`, weight);
    }
  }
  for (const weightDecay of [0, 0.1]) {
    const weight = new st.nn.Parameter(inLayout(noise(shape)));
    const optimizer = new st.optim.GRDA([weight], { lr: 0.1, c: 1, mu: 0.55, weightDecay });
    for (let step = 0; step < 3; step++) {
      weight.grad = noise(shape);
      optimizer.step();
    }
    record(`grda ${shape} ${weightDecay}`, weight);
  }
}

const { kernels } = JSON.parse(execFileSync(process.execPath, ['dist/cli/main.js', 'doctor', '--json']));
console.log(JSON.stringify({ kernels, digests }));
