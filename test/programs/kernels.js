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

st.setNumThreads(2);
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

for (const shape of SHAPES) {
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
  for (const format of [
    { numBits: 4, symmetric: false },
    { signed: false },
    { type: 'float' },
    { type: 'float', numBits: 4 },
  ]) {
    for (const strategy of ['tensor', 'channel']) {
      const [args, x] = [{ ...format, strategy }, inLayout(noise(shape))];
      const qparams = new st.quantization.MinMaxObserver(args).calculateQparams(x.mul(0.7));
      x.requiresGrad = true;
      const y = st.quantization.fakeQuantize(x, qparams, args);
      y.backward({ gradient: noise(shape) });
      for (const [name, value] of Object.entries({ ...qparams, y, grad: x.grad }))
        record(`${name} ${shape} ${JSON.stringify(args)}`, value);
      if (shape[1] === 67)
        record(
          `mse ${JSON.stringify(args)}`,
          new st.quantization.MemorylessMSEObserver(args).calculateQparams(x).scale,
        );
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

{
  // Large enough for the gRDA kernel to write past the caches.
  const weight = new st.nn.Parameter(noise([2 ** 21 + 37]));
  weight.grad = weight.flip(0);
  new st.optim.GRDA([weight], { lr: 0.1, c: 1 }).step();
  record('grda, large', weight);

  st.manualSeed(0);
  record('dropout', st.nn.functional.dropout(noise([3, 1001]), { p: 0.3 }));
  for (const modifier of ['GPTQModifier: {scheme: W8A8}', 'SparseGPTModifier: {mask_structure: "2:4"}']) {
    const model = new st.nn.Sequential(new st.nn.Linear(12, 19));
    await st.oneshot({ model, recipe: `a_stage: {a_modifiers: {${modifier}}}`, dataset: [noise([40, 12])] });
    // Sums in another order move the last bits, and not the choices.
    record(modifier, model.parameters()[0].mul(50).round().add(0));
  }
}

const { kernels } = JSON.parse(execFileSync(process.execPath, ['dist/cli/main.js', 'doctor', '--json']));
console.log(JSON.stringify({ kernels, digests }));
