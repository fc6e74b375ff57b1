// Throws seeded, mostly wrong arguments at every public tensor method and function.
import fs from 'node:fs';
import fc from 'fast-check';
import * as st from 'sparsetorch';

const shapes = [
  [],
  [0],
  [1],
  [2],
  [4],
  [2, 2],
  [2, 0],
  [4, 2],
  [2, 2, 2],
  [0, 2, 2],
  [2, 2, 2, 2],
  [1, 2, 4, 4],
  [2, 0, 2, 2],
];
const dtypes = [
  'float32',
  'float32',
  'float32',
  'float64',
  'float16',
  'bfloat16',
  'float8_e4m3fn',
  'int64',
  'int64',
  'int32',
  'uint8',
  'bool',
];
const tensorSpec = fc.record({
  tensor: fc.constantFrom(...shapes),
  dtype: fc.constantFrom(...dtypes),
  fill: fc.constantFrom(0, 1, 1, -1, 3, NaN, -(2 ** 63)),
  state: fc.constantFrom(...new Array(12).fill('plain'), 'disposed', 'meta', 'expanded', 'grad'),
});
const small = fc.constantFrom(-2, -1, 0, 0, 1, 1, 2, 3);
const number = fc.oneof(
  { arbitrary: small, weight: 6 },
  fc.constantFrom(0.5, NaN, Infinity, 2 ** 53, -(2 ** 53), 1e300, 2n ** 70n, -(2n ** 63n)),
);
const plain = fc.oneof(
  { arbitrary: number, weight: 3 },
  fc.array(number, { maxLength: 4 }),
  fc.constantFrom(null, undefined, true, '', 'same', 'cuda', 'int8', Symbol.iterator),
);
const keys =
  'dim keepdim dtype device shape stride padding dilation groups outputPadding weight bias eps size scaleFactor mode attnMask gradient training ignoreIndex p'.split(
    ' ',
  );
const options = fc.dictionary(fc.constantFrom(...keys), fc.oneof(plain, tensorSpec), { maxKeys: 2 });
const argument = fc.oneof(
  { arbitrary: tensorSpec, weight: 3 },
  { arbitrary: plain, weight: 4 },
  { arbitrary: options, weight: 2 },
  fc.array(tensorSpec, { maxLength: 2 }),
);

function build(value) {
  if (Array.isArray(value)) return value.map(build);
  if (typeof value !== 'object' || value === null) return value;
  if (!value.tensor)
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, build(item)]));
  const { tensor: shape, dtype, fill, state } = value;
  const one = st.tensor(fill, { dtype, device: state === 'meta' ? 'meta' : 'cpu' }).expand(shape);
  const made = state === 'expanded' ? one : one.clone();
  if (state === 'grad' && dtype === 'float32') made.requiresGrad = true;
  if (state === 'disposed') made.dispose();
  return made;
}

const calls = [];
for (let type = st.Tensor.prototype; type !== Object.prototype; type = Object.getPrototypeOf(type)) {
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(type))) {
    if (typeof value === 'function' && name !== 'constructor')
      calls.push([name, (self, ...args) => value.apply(self, args)]);
  }
}
calls.push(...Object.entries(st.nn.functional), ['applyMask', st.pruning.applyMask]);
calls.push(
  ['grad', (self, grad) => (self.grad = grad)],
  ['setRngState', st.setRngState],
  ['where', st.where],
  ['zerosLike', st.zerosLike],
);
for (const name of [
  'tensor',
  'zeros',
  'full',
  'arange',
  'eye',
  'randn',
  'randint',
  'randperm',
  'cat',
  'stack',
  'manualSeed',
]) {
  calls.push([name, (_, ...args) => st[name](...args)]);
}

// Random arguments seldom get past the first check, so also spoil calls that are valid.
const t = (shape, dtype = 'float32') => ({ tensor: shape, dtype, fill: 1, state: 'grad' });
const [image, vector, matrix, labels] = [t([2, 2, 2, 2]), t([2]), t([2, 2]), t([2], 'int64')];
const geometry = { stride: 1, padding: 1, dilation: 1, groups: 1 };
const VALID = {
  linear: [matrix, matrix, vector],
  conv1d: [t([2, 2, 2]), t([2, 2, 2]), vector, geometry],
  conv2d: [image, image, vector, geometry],
  convTranspose2d: [image, image, vector, { ...geometry, padding: 0, outputPadding: 0 }],
  embedding: [labels, matrix, { paddingIdx: 0 }],
  maxPool2d: [image, 2, { stride: 1, padding: 1, dilation: 1 }],
  avgPool2d: [image, 2, { stride: 1, padding: 1 }],
  adaptiveAvgPool2d: [image, 2],
  interpolate: [image, { size: 3, mode: 'bilinear' }],
  pad: [image, [1, 1, 1, 1], { mode: 'reflect' }],
  batchNorm: [
    image,
    { ...vector, state: 'plain' },
    { ...vector, state: 'plain' },
    { weight: vector, bias: vector, training: false },
  ],
  layerNorm: [image, 2, { weight: vector, bias: vector }],
  rmsNorm: [image, 2, { weight: vector }],
  groupNorm: [image, 2, { weight: vector, bias: vector }],
  scaledDotProductAttention: [image, image, image, { attnMask: t([2, 2], 'bool'), dropoutP: 0 }],
  crossEntropy: [
    matrix,
    labels,
    { weight: { ...vector, state: 'plain' }, ignoreIndex: 0, labelSmoothing: 0.1 },
  ],
  nllLoss: [matrix, labels, { ignoreIndex: 0 }],
  oneHot: [labels, 2],
};
const spoil = (value) => {
  if (value.tensor)
    return fc.oneof(
      { arbitrary: fc.constant(value), weight: 3 },
      tensorSpec,
      tensorSpec.map(({ tensor }) => ({ ...value, tensor })),
    );
  if (typeof value === 'object' && !Array.isArray(value))
    return fc.record(Object.fromEntries(Object.entries(value).map(([key, item]) => [key, spoil(item)])));
  return fc.oneof({ arbitrary: fc.constant(value), weight: 4 }, plain);
};
const spoilt = Object.entries(VALID).map(([name, [self, ...args]]) =>
  fc.tuple(fc.constant([name, st.nn.functional[name]]), spoil(self), fc.tuple(...args.map(spoil))),
);

const [seed, count = 30_000] = process.argv.slice(2).map(Number);
const cases = fc.sample(
  fc.oneof(
    fc.tuple(fc.constantFrom(...calls), tensorSpec, fc.array(argument, { maxLength: 3 })),
    fc.oneof(...spoilt),
  ),
  { seed, numRuns: count, unbiased: true },
);
const leaks = new Set();
let thrown = 0;
for (const [[name, call], self, args] of cases) {
  // So that a crash can be traced to its call.
  if (process.env.TRACE_CALLS) fs.writeSync(2, `${name} ${fc.stringify([self, ...args])}\n`);
  try {
    st.tidy(() => {
      const result = call(build(self), ...build(args));
      if (result instanceof st.Tensor && result.requiresGrad && result.numel() < 1e6) result.sum().backward();
    });
  } catch (error) {
    thrown++;
    if (
      !(error instanceof Error) ||
      /frame #|Exception raised from|\.so\b|\.(cpp|h)"?:\d/.test(error.message)
    )
      leaks.add(`${name}: ${error}`);
  }
}
console.log(JSON.stringify({ calls: cases.length, thrown, leaks: [...leaks] }));
