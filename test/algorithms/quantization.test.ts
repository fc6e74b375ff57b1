import fc from 'fast-check';
import { full, nn, quantization as q, randn, tensor, zeros } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, fixture, noise, seeded } from '../helpers.js';

const OBSERVERS = [
  q.MinMaxObserver,
  q.MovingAverageMinMaxObserver,
  q.MemorylessMSEObserver,
  q.MovingAverageMSEObserver,
];
const shareClose = (a, b) => a.flatten().div(b.flatten()).sub(1).abs().lt(1e-5).sum().item() / b.numel();

describe('against the peers', () => {
  test.each(Object.values(fixture('qparams')))(
    'min-max matches compressed-tensors for $options',
    ({ options, shape, scale, zeroPoint, output }) => {
      const weight = noise(...shape);
      const qparams = new q.MinMaxObserver(options).calculateQparams(weight);
      expect([qparams.scale.shape, shareClose(qparams.scale, scale)]).toEqual([scale.shape, 1]);
      expect(qparams.zeroPoint.tolist()).toEqual(zeroPoint.tolist());
      if (output) expectClose(q.fakeQuantize(weight, qparams, options), output, 1e-6);
    },
  );

  test.each(Object.values(fixture('mse')))(
    'MSE matches llm-compressor for $options',
    ({ options, shape, scale, zeroPoint }) => {
      const qparams = new q.MovingAverageMSEObserver(options).calculateQparams(noise(...shape));
      expect(shareClose(qparams.scale, scale)).toBeGreaterThanOrEqual(0.999);
      expect(qparams.zeroPoint.tolist()).toEqual(zeroPoint.tolist());
    },
  );

  const ao = fixture('fake-quantize');

  test.each([
    ['activation', q.getQatQconfig().activation, [noise(4, 33), noise(4, 33).mul(2).add(1)]],
    ['weight', { strategy: 'channel' }, [noise(4, 33)]],
  ])('FakeQuantize matches torch.ao for a %s', (role, args, batches) => {
    const quantizer = new q.FakeQuantize(args, { role });
    batches.at(-1).requiresGrad = true;
    const output = batches.map((x) => quantizer.forward(x)).at(-1);
    output.sum().backward();
    expectClose(output, ao[role].output, 1e-6);
    expect(batches.at(-1).grad.tolist()).toEqual(ao[role].grad.tolist());
    expect(quantizer.zero_point.flatten().tolist()).toEqual(ao[role].zeroPoint.tolist());
  });

  test.each(['convBn', 'convBnFrozen'])("%s matches torch.ao's fused block", (name) => {
    const block = q.fuseModuleConvBnRelus(
      new nn.Sequential(new nn.Conv2d(2, 3, 3), new nn.BatchNorm2d(3), new nn.ReLU()),
    );
    block.loadStateDict(ao[name].initial);
    block.qconfig = { weight: { strategy: 'channel', symmetric: false } };
    q.addQuantDequant(block);
    if (name === 'convBnFrozen') q.freezeBnStats(block);
    const output = block.forward(noise(2, 2, 4, 4));
    output.square().sum().backward();
    expectClose(output, ao[name].output);
    expectClose(block.at(1).running_mean, ao[name].runningMean);
    const parameters = new Map(block.namedParameters());
    for (const [key, grad] of Object.entries(ao[name].grads))
      expectClose(parameters.get(key).grad, grad, 1e-4);
  });
});

describe('observers', () => {
  test('history is kept for each tensorId, also for none, until reset', () => {
    const observer = new q.MovingAverageMSEObserver({}, { maxshrink: 0, averagingConstant: 0.25 });
    const max = (value, options = {}) => observer.calculateUpdatedMinMax(tensor([value]), options).max.item();
    expect([max(4), max(8), max(8, { tensorId: 'b' }), max(4, { tensorId: 'b' }), max(1)]).toEqual([
      4, 5, 8, 7, 4,
    ]);
    expect(observer.calculateMseMinMax(tensor([9])).max.item()).toBe(9);
    observer.reset();
    expect(max(1)).toBe(1);
  });

  test('min-max keeps the extremes, over reduceDims', () => {
    const observer = new q.MinMaxObserver();
    observer.calculateUpdatedMinMax(
      tensor([
        [1, -5],
        [3, 2],
      ]),
      { reduceDims: [0] },
    );
    const { min, max } = observer.calculateUpdatedMinMax(tensor([[2, 7]]), { reduceDims: [0] });
    expect([min.tolist(), max.tolist()]).toEqual([[[1, -5]], [[3, 7]]]);
  });

  test('the search stops after `patience` idle steps, as a plain loop does', () => {
    const chosen = new Set();
    const property = fc.property(fc.nat(), fc.integer({ min: 1, max: 6 }), (seed, patience) => {
      const [args, x] = [{ numBits: 5 }, seeded(() => randn([12], { dtype: 'float64' }), seed)];
      let [best, bestError] = [0, Infinity];
      for (let i = 0; i < 20 && i - best <= patience; i++) {
        const qparams = new q.MinMaxObserver(args).calculateQparams(x.mul(1 - i / 100));
        const error = q.fakeQuantize(x, qparams, args).sub(x).abs().pow(2.4).sum().item();
        if (error < bestError) [best, bestError] = [i, error];
      }
      chosen.add(best);
      expectClose(
        new q.MemorylessMSEObserver(args, { patience }).calculateMseMinMax(x).max,
        x
          .max()
          .reshape(1)
          .mul(1 - best / 100),
      );
    });
    fc.assert(property, { seed: 1, numRuns: 60 });
    expect(chosen.size).toBeGreaterThan(3);
  });

  test('zeros, constants, tiny values and empty batches give usable scales', () => {
    const formats = [
      {},
      { symmetric: false },
      { strategy: 'channel', symmetric: false },
      { type: 'float', numBits: 4, strategy: 'tensor_group', groupSize: 2 },
    ];
    for (const Observer of OBSERVERS) {
      for (const args of formats) {
        for (const x of [
          zeros([2, 4]),
          full([2, 4], 3),
          full([2, 4], -1e-42),
          tensor([
            [0, 0],
            [1, 2],
          ]),
          zeros([0, 4]),
        ]) {
          const qparams = new Observer(args).calculateQparams(x);
          expect([...qparams.scale.data()].every((scale) => scale > 0 && scale < Infinity)).toBe(true);
          expect(q.fakeQuantize(x, qparams, args).allclose(x, { atol: 0.35 })).toBe(true);
        }
      }
    }
  });

  test('a zero stays zero, and the error stays within half a step', () => {
    const args = fc.record({
      numBits: fc.integer({ min: 2, max: 8 }),
      symmetric: fc.boolean(),
      signed: fc.boolean(),
      strategy: fc.constantFrom('tensor', 'channel', 'token'),
    });
    const property = fc.property(args, fc.nat(), (options, seed) => {
      const x = seeded(() => randn([3, 10]), seed)
        .relu()
        .mul(seed % 2 ? 1 : -1);
      const qparams = new q.MinMaxObserver(options).calculateQparams(x);
      const y = q.fakeQuantize(x, qparams, options);
      expect(y.maskedSelect(x.eq(0)).countNonzero().item()).toBe(0);
      expect(y.sub(x).abs().div(qparams.scale).max().item()).toBeLessThan(0.501);
    });
    fc.assert(property, { seed: 1 });
  });

  test.each([
    [{ numBits: 9 }, 'at most 8'],
    [{ strategy: 'group' }, 'group_size'],
    [{ type: 'float', numBits: 5 }, '4 or 8 bits'],
    [{ symetric: true }, "Did you mean 'symmetric'?"],
  ])('%j is refused', (args, message) => expect(() => new q.MinMaxObserver(args)).toThrow(message));
});

describe('QAT helpers', () => {
  const levels = (t) => new Set(t.data()).size;
  const coarse = q.getQatQconfig({ activationBits: 2 });

  test('the default qconfig has uint8 activations and int8 weights', () => {
    const zeroPoint = (args) => new q.MinMaxObserver(args).calculateQparams(tensor([-1, 3])).zeroPoint;
    const [plain, swapped] = [
      q.getQatQconfig(),
      q.getQatQconfig({ symmetricActivations: true, symmetricWeights: false }),
    ];
    const found = [plain.activation, plain.weight, swapped.activation, swapped.weight].map(zeroPoint);
    expect(found.map((t) => `${t.dtype} ${t.item()}`)).toEqual([
      'uint8 64',
      'int8 0',
      'uint8 128',
      'int8 -64',
    ]);
  });

  test('QATWrapper quantizes inputs, named inputs and outputs once configured', () => {
    const options = {
      numInputs: 1,
      kwargInputNames: ['named'],
      numOutputs: 2,
      inputQconfigs: coarse,
      outputQconfigs: [coarse, 'symmetric'],
    };
    const wrapper = new q.QATWrapper((a, b, { named }) => [b, b, a, named], options);
    const run = () => wrapper.forward(noise(999), noise(999), { named: noise(999) }).map(levels);
    expect(run()).toEqual([999, 999, 999, 999]);
    wrapper.configureQconfig();
    const [first, second, ...inputs] = run();
    expect([first, inputs, second > 100 && second <= 256]).toEqual([4, [4, 4], true]);
    expect(() => new q.QATWrapper((x) => x, { numInputs: 2, inputQconfigs: ['symmetric'] })).toThrow(
      'must have 2',
    );
  });

  test('wrapping keeps names', () => {
    const inner = Object.assign(new nn.Linear(2, 50), {
      wrapQat: true,
      qatWrapperKwargs: { outputQconfigs: coarse },
    });
    const model = new nn.Sequential(new nn.Sequential(inner));
    q.configureModuleQatWrappers(model);
    q.configureModuleDefaultQconfigs(model);
    expect(model.getSubmodule('0.0')).toBeInstanceOf(q.QATWrapper);
    expect(model.namedParameters().map(([name]) => name)).toEqual(['0.0.weight', '0.0.bias']);
    expect(levels(model.forward(noise(9, 2)))).toBeLessThanOrEqual(4);
  });

  test('addQuantDequant follows qconfig, and embeddings are asymmetric int8', () => {
    const model = new nn.Sequential(new nn.Embedding(50, 50), new nn.Linear(50, 9), new nn.Linear(9, 9));
    [model.qconfig, model.at(2).qconfig] = [coarse, null];
    q.prepareEmbeddingsQat(q.addQuantDequant(model));
    const quantizers = model.namedModules().filter(([, module]) => module instanceof q.FakeQuantize);
    expect(quantizers.map(([name]) => name)).toEqual([
      '0.weight_fake_quant',
      '1.input_fake_quant',
      '1.weight_fake_quant',
      '1.output_fake_quant',
    ]);
    expect(quantizers[0][1].args).toMatchObject({ numBits: 8, signed: true, symmetric: false });
  });

  class Block extends nn.Module {
    conv = new nn.Conv2d(2, 2, 1);
    bn = new nn.BatchNorm2d(2);
    relu = new nn.ReLU();

    constructor(wiring) {
      super();
      this.wiring = wiring;
      nn.init.uniform_(this.bn.running_var, 0.1, 4);
      nn.init.normal_(this.bn.bias);
    }

    forward(x) {
      const [conv, bn, relu] = [this.conv, this.bn, this.relu].map(
        (module) => (input) => module.forward(input),
      );
      return this.wiring({ conv, bn, relu }, x);
    }
  }

  test.each([
    ['in a row', ({ conv, bn, relu }, x) => relu(bn(conv(x)))],
    ['a residual add', ({ conv, bn, relu }, x) => relu(bn(conv(x)).add(x))],
    ['an in-place residual add', ({ conv, bn, relu }, x) => relu(bn(conv(x)).add_(x))],
    ['a shared ReLU', ({ conv, bn, relu }, x) => relu(relu(bn(conv(x))).sub(x))],
    ['another order', ({ conv, bn, relu }, x) => conv(relu(bn(x)))],
    [
      "a second use of the convolution's output",
      ({ conv, bn, relu }, x) => ((y) => relu(bn(y)).add(y))(conv(x)),
    ],
  ])('fusing keeps the function, with %s', (_, wiring) => {
    const [model, x] = [seeded(() => new Block(wiring).eval()), noise(4, 2, 3, 3)];
    const fused = q.fuseModuleConvBnRelus(model, { inplace: false });
    expect(fused.forward(x).equal(model.forward(x))).toBe(true);
    fused.qconfig = q.getQatQconfig();
    expectClose(q.addQuantDequant(fused).forward(x), model.forward(x), 0.08);
  });

  test('a gamma of 0 still learns', () => {
    const model = seeded(() => new Block(({ conv, bn }, x) => bn(conv(x))));
    nn.init.constant_(model.bn.weight, 0);
    model.qconfig = { weight: {} };
    q.addQuantDequant(q.fuseModuleConvBnRelus(model))
      .forward(noise(4, 2, 3, 3))
      .mul(noise(4, 2, 3, 3))
      .sum()
      .backward();
    expect(model.bn.weight.grad.abs().min().item()).toBeGreaterThan(0);
  });

  test('subclasses of batch norm are kept, overridden or refused', () => {
    class Doubling extends nn.BatchNorm2d {
      forward(x) {
        return super.forward(x).mul(2);
      }
    }
    const [model, x] = [new nn.Sequential(new nn.Conv2d(2, 2, 1), new Doubling(2)).eval(), noise(1, 2, 2, 2)];
    const fuse = (overrideBnSubclassesForward) =>
      q.fuseModuleConvBnRelus(model, { inplace: false, overrideBnSubclassesForward });
    expectClose(fuse(true).forward(x), model.forward(x));
    expectClose(fuse('override-only').forward(x), model.forward(x).div(2));
    expect(() => fuse(false)).toThrow('subclass');
  });
});
