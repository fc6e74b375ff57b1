// Prints how far compiled models are from plain ones, for odd shapes, under this process's instruction set.
import {
  compile,
  manualSeed,
  nn,
  noGrad,
  rand,
  randn,
  ScheduledModifierManager,
  setNumThreads,
} from 'sparsetorch';

const F = nn.functional;
const ACTIVATIONS = [
  F.relu,
  F.gelu,
  (x) => F.gelu(x, { approximate: 'tanh' }),
  F.silu,
  F.hardswish,
  F.relu6,
  (x) => x.tanh(),
];
const results = {};
let count = 0;

class Block extends nn.Module {
  constructor(first, second, norm, activation) {
    super();
    Object.assign(this, { first, second, norm, activation });
  }

  forward(x) {
    const hidden = this.first.forward(x);
    return this.second
      ? this.norm.forward(this.second.forward(this.activation(hidden)).add(x))
      : this.activation(this.norm.forward(hidden));
  }
}

function compare(name, model, input, { sparsity = 0, weights = undefined } = {}) {
  setNumThreads(1 + (count++ % 5));
  for (const [key, value] of Object.entries(model.stateDict())) {
    if (/norm\.(weight|bias|running)/.test(key)) value.uniform_(0.5, 1.5);
    else if (value.ndim > 1) value.mul_(rand(value.shape).ge(sparsity));
  }
  if (weights) {
    const recipe = `modifiers: [!QuantizationModifier {scheme: {weights: ${weights}}, ignore: [norm]}]`;
    ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [input.mul(0.8)] });
  }
  const [compiled, expected] = [compile(model, { strict: true }), noGrad(() => model.eval().forward(input))];
  const error = compiled.forward(input).sub(expected).abs().max().item() / (expected.abs().max().item() || 1);
  results[`${name} ${sparsity} ${weights}`] = { error, kernels: compiled.layers.map(({ kernel }) => kernel) };
}

manualSeed(0);
const activation = () => ACTIVATIONS[count % ACTIVATIONS.length];
const FORMS = [
  {},
  { sparsity: 0.9 },
  { sparsity: 1 },
  { weights: '{symmetric: true}' },
  { sparsity: 0.93, weights: '{symmetric: true, strategy: channel}' },
  { weights: '{symmetric: false}' },
];
for (const form of FORMS) {
  for (const [shape, outputs] of [
    [[1], 1],
    [[1, 7], 5],
    [[2, 101], 13],
    [[3, 11, 37], 389],
    [[2, 67, 403], 50],
    [[2, 3, 5, 9], 17],
  ]) {
    const width = shape.at(-1);
    compare(
      `linear ${shape}`,
      new Block(new nn.Linear(width, outputs), null, new nn.Identity(), activation()),
      randn(shape),
      form,
    );
    if (form.weights || shape.length < 2) continue;
    const block = () =>
      new Block(
        new nn.Linear(width, outputs),
        new nn.Linear(outputs, width),
        new nn.LayerNorm(width),
        activation(),
      );
    compare(`blocks ${shape}`, new nn.Sequential(block(), block()), randn(shape), form);
  }
  for (const [shape, outputs, kernel, options] of [
    [[1, 3, 33, 29], 7, 7, { stride: 2, padding: 3 }],
    [[2, 13, 7, 7], 11, 3, { padding: 'same' }],
    [[3, 6, 9, 70], 10, [2, 3], { stride: [1, 3], dilation: 2, groups: 2, padding: [0, 1] }],
    [[2, 19, 5, 1], 19, 3, { groups: 19, padding: 1, bias: false }],
    [[5, 211, 3, 3], 401, 1, {}],
    [[2, 9, 6, 5], 4, 1, { stride: 2 }],
    [[3, 9, 1, 1], 4, 1, {}],
  ]) {
    const model = new Block(
      new nn.Conv2d(shape[1], outputs, kernel, options),
      null,
      new nn.BatchNorm2d(outputs),
      (x) => F.maxPool2d(F.silu(x), 3, { stride: 2, padding: 1 }),
    );
    compare(`conv ${shape}`, model, randn(shape), form);
  }
}

class Attention extends nn.Module {
  forward(x) {
    const [keys, values] = [x.mul(2).slice(2, 0, 67), x.cos().slice(2, 0, 67)];
    const attnMask = keys.select(3, 0).select(1, 0).gt(0).unsqueeze(1).unsqueeze(1);
    return F.scaledDotProductAttention(x, keys, values, { attnMask });
  }
}
for (const shape of [
  [4, 1, 1, 1],
  [2, 3, 7, 5],
  [2, 2, 131, 70],
])
  compare(`attention ${shape}`, new Attention(), randn(shape));
console.log(JSON.stringify(results));
