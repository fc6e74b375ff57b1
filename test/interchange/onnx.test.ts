import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, noise, recipeOf, root, runOnnx, scratch, seeded } from '../helpers.js';

const { nn, onnx, ModuleExporter, tensor } = st;
const F = nn.functional;

class Lambda extends nn.Module {
  constructor(fn, children = {}) {
    super();
    Object.assign(this, { fn }, children);
  }

  forward(...inputs) {
    return this.fn(...inputs);
  }
}

const opTypes = (model) => model.graph.node.map((node) => node.opType);
const exportOf = (model, sample, options = {}) =>
  new ModuleExporter(model, scratch()).exportOnnx(sample, options);

/** Exports on a batch of 2, and compares on a batch of 9. */
async function expectSameInOnnx(model, shape, tolerance = 1e-5) {
  const report = await exportOf(model, noise(2, ...shape), { check: false });
  const input = noise(9, ...shape);
  const actual = Object.values(await runOnnx(report.path, { input }));
  const expected = [model.eval().forward(input)].flat();
  expect(actual.map((output) => output.dtype)).toEqual(expected.map((output) => output.dtype));
  expected.forEach((output, index) => expectClose(actual[index], output, tolerance));
  return report;
}

describe('operators', () => {
  test.each([
    (x) =>
      [
        'neg',
        'abs',
        'sign',
        'square',
        'exp',
        'sin',
        'cos',
        'erf',
        'round',
        'floor',
        'ceil',
        'sigmoid',
        'tanh',
      ].map((name) => x[name]()),
    (x) => ['sqrt', 'rsqrt', 'reciprocal', 'log'].map((name) => x.abs().add(1)[name]()),
    (x) =>
      ['relu6', 'leakyRelu', 'silu', 'gelu', 'hardswish', 'hardsigmoid'].map((name) => F[name](x.mul(3))),
    (x) => [
      x.sub(x.exp(), { alpha: 2 }),
      x.div(x.size(0)),
      x.remainder(0.7),
      x.lerp(x.neg(), 0.3),
      x.clamp(null, 0.5),
      x.maximum(x.neg()),
      F.gelu(x, { approximate: 'tanh' }),
    ],
    (x) => [
      x.gt(0).logicalAnd(x.le(1)),
      x.ne(0).logicalNot(),
      st.where(x.ge(0), x, 2),
      x.maskedFill(x.lt(0), -9),
      x.to('int64').add(0.5),
      x.isfinite(),
    ],
    (x) => [
      x.sum(),
      x.mean([1, 2], { keepdim: true }),
      x.amax(1),
      x.max(2).indices,
      x.min(),
      x.argmax(),
      x.var(0),
      x.std(),
      x.norm(2, { dim: 1 }),
      x.gt(2).any(1),
    ],
    (x) => [
      x.softmax(1),
      x.logSoftmax(-1),
      x.cumsum(1),
      x.topk(2).values,
      x.sort({ dim: 0 }).indices,
      F.oneHot(x.argmax(2), 4),
    ],
    (x) => [
      x.reshape(x.size(0) * 3, 4),
      x.view(-1),
      x.unsqueeze(1).expand(-1, x.size(0), -1, -1),
      x.permute(2, 0, 1),
      x.flatten(1).t(),
      x.repeat(1, 2, 1),
      x.repeatInterleave(2, 1),
    ],
    (x) => [
      x.slice(0, 1),
      x.slice(0, 0, x.size(0) - 1),
      x.slice(2, -3, undefined, 2),
      x.narrow(1, 1, 2),
      x.select(0, -1),
      x.flip([0, 2]),
      x.gather(2, x.argmax(2, { keepdim: true })),
    ],
    (x) => [
      ...x.chunk(2, 2),
      ...x.unbind(1),
      st.cat([x, x], 0),
      st.stack([x, x], -1),
      x.tril(),
      F.pad(x, [1, 2, 0, 1], { value: 3 }),
      F.pad(x, [1, 1], { mode: 'reflect' }),
    ],
    (x) => [
      st.arange(x.size(0)),
      st.zeros([x.size(0), 2]),
      st.onesLike(x),
      x.clone().mul_(2).add_(1),
      x.matmul(tensor([1, 2, 3, 4])),
      x,
    ],
    (x) =>
      [{ isCausal: true }, { attnMask: st.eye(3).eq(0) }, { scale: 2 }].map((options) =>
        F.scaledDotProductAttention(x, x, x, options),
      ),
  ])('group %#', (fn) => expectSameInOnnx(new Lambda(fn), [3, 4]));

  test.each([
    () => [
      new nn.Conv2d(4, 6, [3, 2], { stride: 2, padding: 1, groups: 2 }),
      new nn.BatchNorm2d(6),
      new nn.MaxPool2d(2, { ceilMode: true }),
    ],
    () => [
      new nn.Conv2d(4, 2, 2, { padding: 'same', dilation: 3 }),
      new nn.AvgPool2d(3, { stride: 2, padding: 1 }),
      new nn.AdaptiveAvgPool2d(2),
    ],
    () => [
      new nn.ConvTranspose2d(4, 4, 3, { stride: 2, outputPadding: 1 }),
      new nn.GroupNorm(2, 4),
      new nn.AdaptiveAvgPool2d(1),
    ],
    () => [
      new nn.Upsample({ scaleFactor: 2 }),
      new nn.Upsample({ size: [5, 7], mode: 'bilinear' }),
      new nn.RMSNorm(7),
      new nn.Dropout(),
    ],
    () => [
      new nn.Flatten(2),
      new nn.Conv1d(4, 3, 3),
      new nn.LayerNorm(62),
      new nn.MultiheadAttention(62, 2, { batchFirst: true }),
      new nn.Flatten(),
      new nn.Linear(186, 2),
    ],
  ])('layers %#', (make) =>
    expectSameInOnnx(
      seeded(() => new nn.Sequential(make())),
      [4, 8, 8],
      1e-4,
    ),
  );
});

describe('export', () => {
  class Encoder extends nn.Module {
    words = new nn.Embedding(20, 8);
    positions = new nn.Embedding(32, 8);
    attention = new nn.MultiheadAttention(8, 2, { batchFirst: true });
    head = new nn.Linear(8, 3);

    forward({ ids, mask }) {
      const x = this.words.forward(ids).add(this.positions.forward(st.arange(ids.size(1))));
      const hidden = this.attention.forward(x, x, x, { keyPaddingMask: mask.eq(0) });
      return { logits: this.head.forward(hidden), pooled: hidden.mean(1) };
    }
  }
  const tokens = (batch, length) => ({
    ids: st.randint(0, 20, [batch, length]),
    mask: st.ones([batch, length], { dtype: 'int64' }),
  });

  test('batch and sequence are dynamic, from a sample of full length, and names follow keys', async () => {
    const model = new Encoder();
    const report = await exportOf(model, tokens(1, 32));
    expect(report).toMatchObject({
      inputNames: ['ids', 'mask'],
      outputNames: ['logits', 'pooled'],
      maxError: expect.closeTo(0, 4),
    });
    expect(
      onnx
        .load(report.path)
        .graph.output[0].type.tensorType.shape.dim.map((dim) => dim.dimParam || Number(dim.dimValue)),
    ).toEqual(['batch', 'sequence', 3]);
    const inputs = tokens(7, 5);
    expectClose((await runOnnx(report.path, inputs)).logits, model.forward(inputs).logits);
    expect(model.training).toBe(true);
  });

  test('image sides can be dynamic', async () => {
    const pool = (x) => F.avgPool2d(x, 2);
    const model = new Lambda((x) =>
      F.interpolate(pool(x).reshape(pool(x).shape), { size: x.shape.slice(2) }),
    );
    const report = await exportOf(model, noise(1, 1, 32, 32), {
      inputNames: ['image'],
      outputNames: ['y'],
      dynamicAxes: { image: { 2: 'height', 3: 'width' } },
    });
    const image = noise(1, 1, 50, 22);
    expectClose((await runOnnx(report.path, { image })).y, model.forward(image));
  });

  test('external data round-trips', async () => {
    const report = await exportOf(new nn.Linear(64, 64), noise(2, 64), { externalData: true });
    expect(fs.statSync(report.path).size).toBeLessThan(1000);
    expect(report.bytes).toBeGreaterThan(64 * 64 * 4);
    expect(onnx.load(report.path).graph.initializer[0].rawData.length).toBe(64 * 64 * 4);
  });

  test.each([
    [
      (x) => F.interpolate(x.reshape(-1, 1, 1, 3).bernoulli_(), { size: 2 }),
      /aten::bernoulli_, called in the module 'inner'/,
    ],
    [(x) => (x.sum().item() > 0 ? x : x.neg()), /'inner' reads a tensor's values/],
    [(x) => x.reshape(2, 3), /does not run when its dynamic axes change/],
    [(x) => x.mul(Math.sqrt(x.size(0))), /mul in the module 'inner' takes a number that depends/],
    [(x) => x.add(tensor(new Array(x.size(0)).fill([1]))), /made from JavaScript data/],
    [(x) => st.stack(x.unbind(0)), /depends on the input's size/],

    [(x) => x.add(st.randn([3])), /aten::normal_/],
  ])('what a graph cannot hold is refused: %#', async (fn, message) => {
    await expect(exportOf(new nn.Sequential({ inner: new Lambda(fn) }), noise(2, 3))).rejects.toThrow(
      message,
    );
  });
});

describe('quantized export', () => {
  function quantized(settings, calibrationData = [noise(64, 3, 6, 6)]) {
    const convs = { conv: new nn.Conv2d(3, 8, 3), bn: new nn.BatchNorm2d(8), relu: new nn.ReLU() };
    const model = new nn.Sequential({
      ...convs,
      rows: new nn.Flatten(2),
      mix: new nn.Linear(16, 8),
      flat: new nn.Flatten(),
      fc: new nn.Linear(64, 4),
    });
    const recipe = recipeOf(
      'GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 0 }',
      `QuantizationModifier { ${settings} }`,
    );
    st.ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData });
    return model;
  }

  test.each([
    '',
    'activation_bits: 6, weight_bits: 5',
    'tensorrt: true',
    'scheme: { weights: { strategy: channel, symmetric: true } }',
    'ignore: [conv], scheme: { weights: { num_bits: 4, group_size: 8 }, input_activations: { strategy: token, dynamic: true } }',
    'ignore: [conv], scheme: { weights: { type: float, block_structure: [3, 8] }, input_activations: { type: float } }',
    'ignore: [conv, bn, relu], scheme: { input_activations: { type: float, num_bits: 4, strategy: tensor_group, group_size: 8, dynamic: local } }',
    'ignore: [conv, bn, relu], scheme: { input_activations: { group_size: 8 } }',
  ])('{ %s } agrees in ONNX Runtime', (settings) =>
    expectSameInOnnx(
      seeded(() => quantized(settings)),
      [3, 6, 6],
      0.02,
    ),
  );

  test('weights are int8 with their zeros, and layers left in float are reported', async () => {
    const report = await exportOf(
      seeded(() => quantized('weight_bits: 7, submodules: [conv, mix]')),
      noise(2, 3, 6, 6),
    );
    const model = onnx.load(report.path);
    const node = model.graph.node.find(({ input }) => input[0] === 'mix.weight');
    const { target, zeroPoint } = onnx.getQuantizationParams(model, node, { includeTarget: true });
    expect([target.dtype, zeroPoint.item(), st.pruning.sparsityOf(target), report.floatLayers]).toEqual([
      'int8',
      0,
      0.5,
      ['fc'],
    ]);
  });

  test('convertQat writes integer operators', async () => {
    const report = await exportOf(
      seeded(() => quantized('weight_bits: 7')),
      noise(2, 3, 6, 6),
      { convertQat: true },
    );
    expect(opTypes(onnx.load(report.path)).filter((type) => /Conv|MatMul|Gemm/.test(type))).toEqual([
      'QLinearConv',
      'MatMulInteger',
      'MatMulInteger',
    ]);
    expect(report.maxError).toBeLessThan(0.02);
  });

  test('an uncalibrated model is refused', async () => {
    await expect(exportOf(quantized('submodules: [fc]', null), noise(2, 3, 6, 6))).rejects.toThrow(
      "no scale yet for the input of 'fc'",
    );
  });
});

describe.each(['tensor', 'channel'])("PyTorch's QAT export, by %s", (kind) => {
  const original = path.join(root, `test/fixtures/torch-qat-${kind}.onnx`);
  const input = noise(32, 3, 6, 6);
  const paramsAt = (file, index) =>
    onnx.getQuantizationParams(
      file,
      onnx
        .load(file)
        .graph.node.filter(({ opType }) => /uantizeLinear/.test(opType))
        .at(index),
    );

  test('becomes integer operators, within one step', async () => {
    const outputFilePath = path.join(scratch(), 'integer.onnx');
    const model = onnx.quantizeTorchQatExport(original, { outputFilePath });
    expect(opTypes(model).filter((type) => /Conv|MatMul|Gemm|Batch/.test(type))).toEqual([
      'QLinearConv',
      'QLinearConv',
      'MatMulInteger',
      'MatMulInteger',
    ]);
    const [before, after] = [
      await runOnnx(original, { input }, { graphOptimizationLevel: 'disabled' }),
      await runOnnx(outputFilePath, { input }),
    ];
    expect(after.output.sub(before.output).abs().max().item()).toBeLessThanOrEqual(
      1.001 * paramsAt(original, -1).scale.item(),
    );
  });

  test('takes uint8 input after skipOnnxInputQuantize, in place', async () => {
    const file = path.join(scratch(), 'model.onnx');
    fs.copyFileSync(original, file);
    const quantizer = onnx.load(file).graph.node.find((node) => node.input[0] === 'input');
    const { scale, zeroPoint } = onnx.getQuantizationParams(file, quantizer.name);
    onnx.skipOnnxInputQuantize(file);
    const codes = input.div(scale).round().add(zeroPoint).clamp(0, 255).to('uint8');
    const plainly = { graphOptimizationLevel: 'disabled' };
    expectClose(
      (await runOnnx(file, { input: codes }, plainly)).output,
      (await runOnnx(original, { input }, plainly)).output,
    );
    expect(() => onnx.skipOnnxInputQuantize(file)).toThrow('not float32');
  });

  test('inplace: false leaves the model alone', () => {
    const model = onnx.load(original);
    expect(opTypes(onnx.quantizeTorchQatExport(model, { inplace: false }))).not.toContain('Conv');
    expect(opTypes(model)).toEqual(opTypes(onnx.load(original)));
  });
});
