import { nn, ones, optim, randn, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, expectSameState, fixture, Mlp, seeded } from '../helpers.js';

class Attention extends nn.MultiheadAttention {
  forward(query, memory) {
    const keyPaddingMask = tensor([
      [false, false, true],
      [false, false, false],
    ]);
    return super.forward(query, memory, memory, {
      keyPaddingMask,
      attnMask: ones([3, 3], { dtype: 'bool' }).triu(1),
    });
  }
}

const LAYERS = {
  Linear: () => new nn.Linear(4, 3),
  Embedding: () => new nn.Embedding(5, 3, { paddingIdx: 1 }),
  Conv1d: () => new nn.Conv1d(2, 3, 3, { padding: 'same' }),
  Conv2d: () => new nn.Conv2d(4, 2, [3, 2], { stride: 2, padding: 1, dilation: [1, 2], groups: 2 }),
  Conv3d: () => new nn.Conv3d(1, 2, 2, { bias: false }),
  ConvTranspose2d: () => new nn.ConvTranspose2d(4, 1, 3, { stride: 2, padding: 1, outputPadding: 1 }),
  BatchNorm1d: () => new nn.BatchNorm1d(4, { momentum: null }),
  BatchNorm2d: () => new nn.BatchNorm2d(4),
  'BatchNorm2d eval': () => new nn.BatchNorm2d(4).eval(),
  BatchNorm3d: () => new nn.BatchNorm3d(2, { affine: false }),
  LayerNorm: () => new nn.LayerNorm(4),
  RMSNorm: () => new nn.RMSNorm(4),
  GroupNorm: () => new nn.GroupNorm(2, 4),
  MaxPool2d: () => new nn.MaxPool2d(2, { ceilMode: true }),
  AvgPool2d: () => new nn.AvgPool2d(3, { stride: 2, padding: 1 }),
  AdaptiveAvgPool2d: () => new nn.AdaptiveAvgPool2d(2),
  Upsample: () => new nn.Upsample({ size: [3, 7], mode: 'bilinear' }),
  MultiheadAttention: () => new Attention(4, 2, { batchFirst: true }),
  Sequential: () =>
    new nn.Sequential(new nn.Flatten(), new nn.Linear(4, 2), new nn.Identity(), new nn.Tanh()),
  CrossEntropyLoss: () => new nn.CrossEntropyLoss({ labelSmoothing: 0.1 }),
  NLLLoss: () => new nn.NLLLoss({ reduction: 'sum' }),
  KLDivLoss: () => new nn.KLDivLoss({ reduction: 'batchmean' }),
};

test.each(Object.entries(fixture('layers')))('%s matches PyTorch', (name, expected) => {
  const layer = seeded(LAYERS[name] ?? (() => new nn[name]()));
  const expectAll = (actual, wanted) => {
    expect(Object.keys(actual)).toEqual(Object.keys(wanted));
    for (const key of Object.keys(wanted)) expectClose(actual[key], wanted[key]);
  };
  expectAll(layer.stateDict(), expected.initial);
  if (expected.inputGrad) expected.inputs[0].requiresGrad = true;
  const output = layer.forward(...expected.inputs);
  output.backward({ gradient: expected.gradient });
  expectClose(output, expected.output);
  if (expected.inputGrad) expectClose(expected.inputs[0].grad, expected.inputGrad);
  expectAll(
    Object.fromEntries(layer.namedParameters().map(([key, value]) => [key, value.grad])),
    expected.grads,
  );
  expectAll(layer.stateDict(), expected.state);
});

test('dropout zeroes a share p, scales the rest, and rests in eval mode', () => {
  const [layer, x] = [new nn.Dropout(0.25), ones([100_003])];
  const y = seeded(() => layer.forward(x));
  expect(y.eq(0).sum().item() / x.numel()).toBeCloseTo(0.25, 2);
  expect(y.max().item()).toBeCloseTo(4 / 3, 6);
  expect(layer.eval().forward(x).equal(x)).toBe(true);
});

test('attention with dropout tends to attention without', () => {
  const [q, k, v] = seeded(() => [0, 1, 2].map(() => randn([2, 5, 4])));
  const attend = (dropoutP) => nn.functional.scaledDotProductAttention(q, k, v, { isCausal: true, dropoutP });
  expectClose(attend(1e-9), attend(0));
});

describe('the module tree', () => {
  class Tied extends nn.Module {
    embed = new nn.Embedding(5, 2);
    blocks = new nn.ModuleList([new nn.Sequential({ norm: new nn.BatchNorm1d(2) })]);
    heads = new nn.ModuleDict({ train: new nn.Linear(2, 5, { bias: false }) });
    cache = new nn.Buffer(ones([1]), { persistent: false });

    constructor() {
      super();
      this.heads.get('train').weight = this.embed.weight;
    }

    forward(x) {
      return this.heads.get('train').forward(this.blocks.at(0).forward(this.embed.forward(x)));
    }
  }

  test("names are PyTorch's, and a tied weight counts once", () => {
    const model = new Tied();
    expect(model.namedModules().map(([name]) => name)).toEqual([
      '',
      'embed',
      'blocks',
      'blocks.0',
      'blocks.0.norm',
      'heads',
      'heads.train',
    ]);
    expect(model.namedParameters().map(([name]) => name)).toEqual([
      'embed.weight',
      'blocks.0.norm.weight',
      'blocks.0.norm.bias',
    ]);
    expect(Object.keys(model.stateDict())).toEqual(
      expect.arrayContaining(['heads.train.weight', 'blocks.0.norm.running_var']),
    );
    expect(model.stateDict()).not.toHaveProperty('cache');
    expect(model.eval().getSubmodule('blocks.0.norm').training).toBe(false);
  });

  test('clone and to() keep ties, and to() keeps an optimizer valid', () => {
    const model = new Tied();
    const copy = model.clone();
    const optimizer = new optim.Adam(copy.parameters());
    for (const dtype of ['float32', 'float64']) {
      copy
        .to(dtype)
        .forward(tensor([1n, 2n]))
        .square()
        .sum()
        .backward();
      optimizer.step();
    }
    expect(copy.heads.get('train').weight).toBe(copy.embed.weight);
    expect([copy.embed.weight.dtype, model.embed.weight.dtype]).toEqual(['float64', 'float32']);
    expect(copy.embed.weight.to('float32').equal(model.embed.weight)).toBe(false);
  });

  test('a state dict that does not fit changes nothing and lists why', () => {
    const model = new Mlp();
    const before = model.clone();
    const { 'fc2.bias': bias, ...state } = new Mlp().stateDict();
    expect(() => model.loadStateDict({ ...state, extra: bias, 'fc2.weight': bias })).toThrow(
      /missing keys: fc2.bias\n.*unexpected keys: extra\n.*fc2.weight is \[4\], but the model's is \[4, 20\]/,
    );
    expectSameState(model, before);
    expect(model.loadStateDict(state, { strict: false })).toEqual({
      missingKeys: ['fc2.bias'],
      unexpectedKeys: [],
    });
    expect(model.fc1.weight.equal(state['fc1.weight'])).toBe(true);
  });

  test('hooks run in order inside forward, and leave no trace', () => {
    const layer = new nn.Identity();
    const hooks = [
      layer.registerForwardPreHook((_, [x]) => [x.add(1)]),
      layer.registerForwardHook((_, __, y) => y.mul(10)),
      layer.registerForwardPreHook((_, [x]) => [x.mul(2)]),
      layer.registerForwardHook((_, [x], y) => y.add(x)),
    ];
    expect(new nn.Sequential(layer).forward(tensor(1)).item()).toBe(44);
    for (const hook of hooks) hook.remove();
    expect(layer.forward).toBe(nn.Identity.prototype.forward);
  });

  test('a plain array of modules is refused', () => {
    const model = Object.assign(new Mlp(), { layers: [new nn.Linear(1, 1)] });
    expect(() => model.parameters()).toThrow(/Mlp.layers.*nn.ModuleList/);
  });
});
