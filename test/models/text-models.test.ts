import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import {
  captureWarnings,
  expectClose,
  expectSameState,
  fixture,
  managed,
  Mlp,
  noise,
  recipeOf,
  scratch,
  seeded,
  wave,
} from '../helpers.js';
import { textFixture, tinyEncoder } from '../text-helpers.js';

const { models, metrics, nn, tensor } = st;

test.each(Object.entries(fixture('encoders')))(
  '%s matches transformers',
  (_, { config, inputs, outputs, gradNorms, positionGrad }) => {
    const model = new models.TextModel(config).eval();
    for (const [name, parameter] of model.namedParameters())
      parameter.detach().copy_(
        wave(
          parameter.shape,
          Buffer.from(name).reduce((a, b) => a + b),
        ).mul(0.5),
      );
    const actual = model.forward(inputs);
    actual.loss.backward();
    for (const [key, value] of Object.entries(outputs))
      expectClose(value.ndim === 3 ? actual[key].slice(2, 0, 6) : actual[key], value, 1e-4);
    const norms = Object.fromEntries(
      model.namedParameters().map(([name, { grad }]) => [name, expect.closeTo(grad.norm().item(), 4)]),
    );
    expect(gradNorms).toEqual(norms);
    expectClose(
      model.getSubmodule(`${model.family}.embeddings.position_embeddings`).weight.grad.slice(0, 0, 4),
      positionGrad,
      1e-4,
    );
  },
);

test.each(Object.entries(fixture('tokens')))("%s's tokens match transformers", async (family, cases) => {
  const tokenizer = st.data.Tokenizer.fromPretrained(textFixture(family));
  for (const [text, pair, ids] of cases)
    expect((await tokenizer.encode(text, { pair, maxLength: 40 })).map(({ id }) => id)).toEqual(ids);
});

test.each(Object.entries(fixture('metrics')))(
  '%s matches its reference library',
  (name, [predicted, expected, score]) => {
    const near = (value) =>
      typeof value === 'number'
        ? expect.closeTo(value, 12)
        : Object.fromEntries(Object.entries(value).map(([key, item]) => [key, near(item)]));
    expect(metrics[name](predicted, expected)).toEqual(near(score));
  },
);

test('SQuAD scores ignore case, punctuation and articles, and take the best answer', () => {
  expect(metrics.squadScores(['The Cat!', 'big red dog', ''], [['dog', 'cat'], ['a red fox'], []])).toEqual({
    exact_match: 2 / 3,
    f1: expect.closeTo(2.4 / 3),
  });
});

test('a new task keeps the encoder and names the new head; the same task keeps all', () => {
  const warnings = captureWarnings();
  const base = tinyEncoder();
  const model = models.fromPretrained(base, { task: 'ner', labels: ['O', 'B-x', 'I-x'] });
  expectSameState(model.bert.encoder, models.fromPretrained(base).bert.encoder);
  const folder = scratch();
  st.saveCheckpoint(model, folder);
  const again = models.fromPretrained(folder);
  expectSameState(again, model);
  expect([again.labels, again.classNames()[0], fs.existsSync(path.join(folder, 'tokenizer.json'))]).toEqual([
    ['O', 'B-x', 'I-x'],
    'BertForTokenClassification',
    true,
  ]);
  expect(warnings).toEqual([expect.stringContaining('no weights for classifier;')]);
  expect(
    models
      .fromPretrained(folder, { task: 'text-classification', numClasses: 3 })
      .classifier.weight.equal(model.classifier.weight),
  ).toBe(false);
});

describe('distillation', () => {
  const recipe = recipeOf('DistillationModifier { hardness: 0.75, temperature: 2 }');

  test('the loss follows its formula, and the teacher gets no gradient and no dropout', () => {
    const teacher = new nn.Sequential(new nn.Dropout(0.9), new nn.Linear(2, 2));
    teacher.loadStateDict({ '1.weight': st.eye(2), '1.bias': st.zeros([2]) });
    const { manager } = managed(recipe, { distillationTeacher: teacher });
    const studentOutputs = st.zeros([2, 2], { requiresGrad: true });
    const loss = manager.lossUpdate(tensor(8), {
      studentOutputs,
      studentInputs: tensor([
        [2 * Math.log(3), 0],
        [0, 0],
      ]),
    });
    loss.backward();
    const divergence = (0.75 * Math.log(0.75 / 0.5) + 0.25 * Math.log(0.25 / 0.5)) / 2;
    expect([loss.item(), teacher.at(1).weight.grad, teacher.training]).toEqual([
      expect.closeTo(0.25 * 8 + 0.75 * 4 * divergence, 5),
      null,
      true,
    ]);
  });

  test("'disable' leaves the loss alone, and no teacher at all is a mistake", () => {
    expect(managed(recipe, { distillationTeacher: 'disable' }).manager.lossUpdate(tensor(8)).item()).toBe(8);
    expect(() => managed(recipe)).toThrow(/recipe:2: .*needs a teacher/);
  });

  test("'self' is the starting model, also after resuming under quantization", async () => {
    const x = noise(24, 8);
    const train = async (options, resume = false) => {
      const trainer = new st.Trainer({
        model: seeded(() => new Mlp()),
        teacher: 'self',
        trainDataset: new st.data.TensorDataset(x, x.slice(1, 0, 4).argmax(1)),
        batchSize: 6,
        ...options,
      });
      await trainer.train({ resume });
      return trainer.model;
    };
    const whole = recipeOf(
      'QuantizationModifier { start_epoch: 0.5 }',
      'DistillationModifier { start_epoch: 1, end_epoch: 2 }',
    );
    const [outputDir, controller] = [scratch(), new AbortController()];
    await train({
      recipe: whole,
      outputDir,
      signal: controller.signal,
      callbacks: { onStepEnd: ({ step }) => step === 3 && controller.abort() },
    });
    expectSameState(await train({ outputDir }, true), await train({ recipe: whole }));
  });
});

test('bf16 runs the forward pass in bfloat16, and fp16 falls back with a note', async () => {
  const warnings = captureWarnings();
  const dtypes = new Set();
  for (const precision of ['bf16', 'fp16']) {
    const loss = (logits) => (dtypes.add(`${precision} ${logits.dtype}`), logits.square().mean());
    await new st.Trainer({
      model: new Mlp(),
      trainDataset: new st.data.TensorDataset(noise(4, 8), noise(4)),
      epochs: 2,
      precision,
      loss,
    }).train();
  }
  expect([[...dtypes], warnings]).toEqual([
    ['bf16 bfloat16', 'fp16 float32'],
    [expect.stringContaining('uses float32')],
  ]);
});

test('TensorBoard records carry their checksum, tag and value', () => {
  const folder = scratch();
  new st.loggers.TensorBoardLogger(folder).log({ step: 300, epoch: 1, values: { loss: 0.5 } });
  const bytes = fs.readFileSync(path.join(folder, fs.readdirSync(folder)[0]));
  // How every event file that TensorFlow writes begins: the length 24, and its masked CRC-32C.
  expect(bytes.subarray(0, 12).toString('hex')).toBe('1800000000000000a37f4b22');
  expect(bytes.subarray(-22, -4).toString('hex')).toBe('10ac022a0d0a0b0a046c6f7373150000003f');
});

test.each([
  ['sentiment_analysis/obert-base/pytorch/huggingface/sst2/pruned90_quant-none', 13, 1.5e-4],
  ['text_classification/obert-base/pytorch/huggingface/mnli/pruned90_quant-none', 13, 8e-5],
  [
    'question_answering/obert-base/pytorch/huggingface/squad/pruned90_quant-none?recipe_type=transfer-question_answering',
    13,
    1.75e-4,
  ],
  ['token_classification/bert-base/pytorch/huggingface/conll2003/base-none', 4, 5e-5],
])('zoo:nlp/%s ships', (stub, epochs, initLr) => {
  const manager = st.ScheduledModifierManager.fromYaml(`zoo:nlp/${stub}`);
  expect([manager.maxEpochs, manager.modifiers[1].initLr]).toEqual([epochs, initLr]);
});

test.each(['bert', 'distilbert'])(
  "a %s classifier's shortcut in training changes no output and no gradient",
  (model_type) => {
    const sizes = {
      vocab_size: 30,
      hidden_size: 16,
      dim: 16,
      num_hidden_layers: 2,
      n_layers: 2,
      num_attention_heads: 2,
      n_heads: 2,
      intermediate_size: 8,
      hidden_dim: 8,
    };
    const noDropout = {
      hidden_dropout_prob: 0,
      attention_probs_dropout_prob: 0,
      dropout: 0,
      attention_dropout: 0,
      seq_classif_dropout: 0,
    };
    const model = new st.models.TextModel({
      model_type,
      architectures: ['XForSequenceClassification'],
      initializer_range: 0.3,
      ...sizes,
      ...noDropout,
    });
    const inputs = {
      input_ids: st.randint(1, 30, [2, 3]),
      attention_mask: st.tensor([
        [1, 1, 1],
        [1, 1, 0],
      ]),
      labels: st.randint(0, 2, [2]),
    };
    const [short, whole] = [true, false].map((training) => {
      model.train(training).zeroGrad();
      const { loss } = model.forward(inputs);
      loss.backward();
      return st.cat([loss, ...model.parameters().map(({ grad }) => grad)].map((values) => values.flatten()));
    });
    expectClose(short, whole);
  },
);
