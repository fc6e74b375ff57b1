import {
  compile,
  cuda,
  memory,
  models,
  nn,
  noGrad,
  ones,
  optim,
  pruning,
  randint,
  randn,
  ScheduledModifierManager,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { MOE, tinyDecoder } from '../decoder-helpers.js';
import { cli, expectClose, recipeOf, sample, scratch, seeded } from '../helpers.js';

const encoder = (model_type, head) => () =>
  new models.TextModel({
    model_type,
    architectures: [`X${head}`],
    vocab_size: 50,
    hidden_size: 16,
    dim: 16,
    num_hidden_layers: 1,
    n_layers: 1,
    num_attention_heads: 2,
    n_heads: 2,
    intermediate_size: 16,
    hidden_dim: 16,
  });
const [images, tokens] = [() => randn([2, 3, 32, 32]), () => randint(3, 20, [2, 7])];
const MODELS = [
  ['ConvNet', () => new models.ConvNet({ inputShape: [3, 32, 32] }), images],
  ['ResNet', () => new models.ResNet({ depth: 18 }), images],
  ['MobileNetV2', () => new models.MobileNetV2(), images],
  ['BERT', encoder('bert', 'ForSequenceClassification'), tokens],
  ['RoBERTa', encoder('roberta', 'ForMaskedLM'), tokens],
  ['DistilBERT', encoder('distilbert', 'ForTokenClassification'), tokens],
  ['Llama', () => tinyDecoder(), tokens],
  ['a mixture of experts', () => tinyDecoder(MOE), tokens],
];
const RECIPE = recipeOf(
  'GMPruningModifier {params: __ALL_PRUNABLE__, init_sparsity: 0.5, final_sparsity: 0.5}',
  'QuantizationModifier {}',
);
const logitsOf = (output) => output.logits ?? output;

function step(model, input, Optimizer, recipe) {
  const optimizer = new Optimizer(model.train().parameters());
  if (recipe) ScheduledModifierManager.fromYaml(recipe).modify(model, optimizer, { stepsPerEpoch: 5 });
  logitsOf(model.forward(input)).square().mean().backward();
  optimizer.step();
  return optimizer;
}

// The meta device has shapes and no values, so whatever reads host memory fails on it.
// That leaves out the mixture of experts, whose routing depends on values.
test.each(MODELS.slice(0, -1))('%s takes a step on the meta device', (_, make, input) => {
  for (const Optimizer of [optim.SGD, optim.AdamW, optim.GRDA]) {
    const model = make().to('meta');
    const { state } = step(model, input().to('meta'), Optimizer).stateDict();
    expect(Object.keys(state)).toHaveLength(model.parameters().length);
    expect(new Set(model.parameters().map(({ grad }) => grad.device))).toEqual(new Set(['meta']));
  }
});

test.skipIf(cuda.isAvailable())('without a GPU, asking for one says why', async () => {
  const why =
    /'cuda' is not available: (this libtorch was built without CUDA.*setup --cuda|libtorch has CUDA, but finds no GPU)/;
  expect(() => new nn.Linear(1, 1).to('cuda')).toThrow(why);
  expect(
    await cli([
      'image-classification',
      '--dataset-path',
      sample,
      '--device',
      'cuda',
      '--output-dir',
      scratch(),
    ]),
  ).toMatchObject({ status: 2, stderr: expect.stringMatching(why) });
});

describe.skipIf(!cuda.isAvailable())('on a GPU', () => {
  test.each(MODELS)("%s gives the CPU's outputs, and trains under a recipe", (_, make, makeInput) => {
    const [model, input] = seeded(() => [make().eval(), makeInput()]);
    const expected = noGrad(() => logitsOf(model.forward(input)));
    expectClose(
      logitsOf(compile(model.to('cuda'), { strict: true }).forward(input.to('cuda'))).to('cpu'),
      expected,
      1e-2,
    );
    step(model, input.to('cuda'), optim.AdamW, RECIPE);
    expect(pruning.sparsityOf(model.parameters().find(({ ndim }) => ndim > 1))).toBeGreaterThanOrEqual(0.5);
  });

  test('unscoped tensors are swept', () => {
    // A terabyte in all, which no GPU holds.
    for (let turn = 0; turn < 4000; turn++) ones([2 ** 26], { device: 'cuda' });
    expect(memory().bytes).toBeLessThan(2 ** 30);
  });
});
