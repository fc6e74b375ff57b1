// Prints how far the training kernels' results and gradients are from float64's, which they do not serve.
import { manualSeed, nn, rand, randn, setNumThreads } from 'sparsetorch';

const F = nn.functional;
const errors = {};

function compare(name, tensors, forward) {
  const [tuned, exact] = ['float32', 'float64'].map((dtype) => {
    const inputs = tensors.map((tensor) => new nn.Parameter(tensor.to(dtype).clone()));
    manualSeed(1);
    const output = forward(...inputs);
    output.backward({ gradient: output.detach().cos() });
    return [output, ...inputs.map((input) => input.grad)];
  });
  errors[name] = Math.max(
    ...tuned.map(
      (value, index) =>
        value.sub(exact[index]).abs().max().item() / Math.max(1, exact[index].abs().max().item()),
    ),
  );
}

manualSeed(0);
setNumThreads(3);
const last = (tensor) => tensor.to({ memoryFormat: 'channels_last' });
for (const [shape, outputs] of [
  [[17, 32, 7, 6], 48],
  [[3, 48, 61, 83], 32],
]) {
  compare(
    `conv ${shape}`,
    [last(randn(shape)), randn([outputs, shape[1], 3, 3]).mul(0.05), randn([outputs])],
    (x, weight, bias) => F.conv2d(x, weight, bias, { padding: 1 }),
  );
}
for (const sparsity of [0, 0.9]) {
  const weight = randn([397, 101])
    .mul(rand([397, 101]).ge(sparsity))
    .mul(0.1);
  compare(`linear ${sparsity}`, [randn([3, 87, 101]), weight, randn([397])], F.linear);
  compare(`linear ${sparsity}, no bias`, [randn([259, 101]), weight], F.linear);
  compare(`linear ${sparsity}, narrowing`, [randn([259, 397]), weight.t().contiguous()], F.linear);
}
for (const [queries, keys, width] of [
  [1, 1, 1],
  [7, 9, 5],
  [131, 67, 64],
  [64, 70, 33],
]) {
  const attnMask = rand([2, 1, 1, keys]).gt(0.3);
  compare(
    `attention ${[queries, keys, width]}`,
    [queries, keys, keys].map((length) => randn([2, length, 3, width])),
    (...heads) =>
      F.scaledDotProductAttention(...heads.map((head) => head.transpose(1, 2)), { attnMask, dropoutP: 0.3 }),
  );
}
console.log(JSON.stringify(errors));
