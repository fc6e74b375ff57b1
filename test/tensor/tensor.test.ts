import { inspect } from 'node:util';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { program } from '../helpers.js';

const { tensor, tidy, noGrad, memory, ones, nn } = st;

describe('tensors', () => {
  test.each(['float32', 'float64', 'float16', 'bfloat16', 'int8', 'uint8', 'int16', 'int32', 'int64'])(
    '%s keeps its values',
    (dtype) => {
      const t = tensor(
        [
          [1, 2, 3],
          [4, 5, 100],
        ],
        { dtype },
      );
      expect([t.dtype, t.shape, t.device]).toEqual([dtype, [2, 3], 'cpu']);
      expect(t.t().tolist()).toEqual([
        [1, 4],
        [2, 5],
        [3, 100],
      ]);
    },
  );

  test.each([
    ['add', (a, b) => a + b],
    ['sub', (a, b) => a - b],
    ['mul', (a, b) => a * b],
    ['div', (a, b) => a / b],
  ])('%s rounds as IEEE 754 does, at any size and in any layout', (method, exact) => {
    const pairs = fc.array(fc.tuple(fc.float(), fc.float()), { maxLength: 300, size: 'max' });
    fc.assert(
      fc.property(pairs, fc.boolean(), (values, isStrided) => {
        const both = tensor(Float32Array.from(values.flat())).reshape(values.length, 2);
        const [a, b] = [0, 1].map((at) => (isStrided ? both.select(1, at) : both.select(1, at).contiguous()));
        expect([...a[method](b).data()]).toEqual(values.map(([x, y]) => Math.fround(exact(x, y))));
      }),
      { seed: 1, numRuns: 40 },
    );
  });

  test('small arithmetic keeps alpha, broadcasting, promotion and gradients', () => {
    const a = tensor([1, 2]);
    expect(a.sub(tensor([3, 5]), { alpha: 2 }).tolist()).toEqual([-5, -8]);
    expect(a.mul(tensor([[3], [5]])).tolist()).toEqual([
      [3, 6],
      [5, 10],
    ]);
    expect(a.add(tensor([1, 1], { dtype: 'float64' })).dtype).toBe('float64');
    const weight = tensor([3, 5], { requiresGrad: true });
    a.mul(weight).add(a.maximum(weight)).sum().backward();
    expect(weight.grad.tolist()).toEqual([2, 3]);
  });

  test('the dtype follows the data', () => {
    const made = [1, [true], [2n ** 62n + 1n], new Int16Array(1), new Float64Array([0.1])].map((data) =>
      tensor(data),
    );
    expect(made.map((t) => t.dtype)).toEqual(['float32', 'bool', 'int64', 'int16', 'float64']);
    expect([made[1].tolist(), made[2].data()[0], made[4].item()]).toEqual([[true], 2n ** 62n + 1n, 0.1]);
  });

  test('typed arrays round-trip, also as views of a larger buffer', () => {
    const property = fc.property(fc.float32Array({ minLength: 1 }), (values) => {
      expect(tensor(values.subarray(1)).data()).toEqual(values.slice(1));
    });
    fc.assert(property, { seed: 1 });
  });

  test('reductions take a dimension or options', () => {
    const t = st.arange(6, { dtype: 'float32' }).reshape(2, 3);
    expect([t.sum().item(), t.sum(0).tolist(), t.mean({ dim: 1, keepdim: true }).tolist()]).toEqual([
      15,
      [3, 5, 7],
      [[1], [4]],
    ]);
    expect([t.max(1).indices.tolist(), t.argmin().item(), t.var(1, { correction: 0 }).size(0)]).toEqual([
      [2, 2],
      0,
      2,
    ]);
    expect([t.amax().item(), t.gt(0).all().item(), t.gt(4).any(1).tolist()]).toEqual([5, 0, [false, true]]);
    expect(st.where(t.gt(3), t, -1).slice(1, 1).tolist()).toEqual([
      [-1, -1],
      [4, 5],
    ]);
  });

  test("a seed gives PyTorch's numbers", () => {
    st.manualSeed(0);
    // torch.manual_seed(0); torch.randn(3)
    expect([...st.randn([3]).data()].map((x) => x.toFixed(4))).toEqual(['1.5410', '-0.2934', '-2.1788']);
  });

  test('autograd accumulates, and noGrad records nothing', () => {
    const x = tensor([1, 2], { requiresGrad: true });
    for (let i = 0; i < 2; i++) x.square().sum().backward();
    expect(x.grad.tolist()).toEqual([4, 8]);
    expect(noGrad(() => x.mul(2)).requiresGrad).toBe(false);
    expect(() => noGrad(() => x.view(5))).toThrow();
    expect(x.mul(2).requiresGrad).toBe(true);
  });

  test('the meta device has shapes and no data', () => {
    const y = new nn.Linear(3, 5).to('meta').forward(ones([2, 3], { device: 'meta' }));
    expect(inspect(y)).toBe('Tensor float32 [2, 5] on meta');
    expect(() => y.data()).toThrow(/meta/);
  });

  test('console.log shows values', () => {
    expect(inspect(tensor([0.1, 2]))).toBe('Tensor float32 [2] [ 0.1, 2 ]');
  });
});

describe('errors', () => {
  test.each([
    [() => ones([2, 3]).matmul(ones([2, 3])), /^matmul: .*2x3 and 2x3/],
    [() => ones([2]).matmul(ones([2], { dtype: 'float64' })), /same dtype/],
    [() => ones([2]).matmul(3), "matmul: 'other' must be a Tensor, but got 3"],
    [() => ones([2]).reshape('2'), "'shape' must be an integer, but got the string '2'"],
    [() => ones([2], { dtype: 'flaot32' }), "Did you mean 'float32'?"],
    [() => ones([2]).sum(0, { keepDim: true }), "Did you mean 'keepdim'?"],
    [() => ones([2 ** 45]), /out of memory/],
    [() => tensor([[1], [2, 3]]), /rows of equal length/],
    [() => nn.functional.crossEntropy(ones([2, 3]), tensor([0, 1])), /int64/],
  ])('case %# names its cause', (call, message) => expect(call).toThrow(message));

  test.each([1, 2, 3])('random bad calls (seed %i) never end the process or show C++', async (seed) => {
    const { calls, thrown, leaks } = await program('bad-calls.js', [String(seed)]);
    expect(leaks).toEqual([]);
    expect(thrown).toBeGreaterThan(calls / 4);
    expect(thrown).toBeLessThan(calls * 0.95);
  });
});

describe('memory', () => {
  test('tidy frees temporaries and hands results outwards', () => {
    let temporary, inner;
    const { kept } = tidy(() => {
      temporary = ones([2]);
      [inner] = tidy(() => [temporary.add(1)]);
      expect(inner.tolist()).toEqual([2, 2]);
      return { kept: new Map([['x', inner.add(1)]]) };
    });
    expect([temporary.isDisposed, inner.isDisposed, kept.get('x').tolist()]).toEqual([true, true, [3, 3]]);
    expect(() => temporary.add(1)).toThrow(st.DisposedTensorError);
  });

  test('tidy frees on an exception, and refuses async functions', () => {
    let made;
    expect(() => tidy(() => (made = ones([1])).view(3))).toThrow();
    expect(made.isDisposed).toBe(true);
    expect(() => tidy(async () => 1)).toThrow(/async/);
    expect(() => tidy(() => Promise.resolve())).toThrow(/async/);
  });

  test('parameters, buffers, gradients and optimizer state outlive scopes', () => {
    let model, optimizer, grad;
    const step = () => {
      model
        .forward(st.randn([4, 2]))
        .square()
        .sum()
        .backward();
      grad = model.weight.grad;
      optimizer.step();
    };
    tidy(() => {
      model = new nn.BatchNorm1d(2);
      optimizer = new st.optim.Adam(model.parameters());
      step();
    });
    expect(grad.shape).toEqual([2]);
    tidy(step);
    expect(model.num_batches_tracked.item()).toBe(2);
  });

  test('dispose frees at once, and twice is harmless', () => {
    const t = ones([1e6]);
    const before = memory().bytes;
    t[Symbol.dispose]();
    t.dispose();
    expect(before - memory().bytes).toBeGreaterThanOrEqual(4e6);
  });

  test('3,000 unscoped 4 MB temporaries stay under 1 GB', async () => {
    expect((await program('memory.js', ['temporaries'])).peakMegabytes).toBeLessThan(1000);
  });

  test('a plain training loop holds flat memory over 5,000 steps', async () => {
    const { earlyMegabytes, peakMegabytes } = await program('memory.js', ['training']);
    expect(peakMegabytes - earlyMegabytes).toBeLessThan(40);
  });

  test('two workers train at once, each as if alone', async () => {
    const { together, alone, foreignError } = await program('workers.js');
    expect(together).toEqual(alone);
    expect(together[0]).not.toEqual(together[1]);
    expect(foreignError).toMatch(/another thread/);
  });
});
