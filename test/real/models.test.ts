// Models from the hub, by name, against transformers' recorded outputs. It needs the network, or a filled cache.
import { data, models, noGrad, Pipeline } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cliJson, expectClose, fixture } from '../helpers.js';

const { texts, ids, encoder, ranker, sentiment, tagger } = fixture('real-models');
const near = (value) => expect.closeTo(value, 3);

test.each(Object.keys(ids))('the tokenizer of %s', async (name) => {
  const tokenizer = data.Tokenizer.fromPretrained(name);
  const encoded = await Promise.all(texts.map((text) => tokenizer.encode(text)));
  expect(encoded.map((tokens) => tokens.map(({ id }) => id))).toEqual(ids[name]);
});

test('an encoder gives its hidden states', async () => {
  const model = models.fromPretrained(encoder.name);
  const tokenizer = data.Tokenizer.fromPretrained(encoder.name);
  for (const [index, text] of texts.entries()) {
    const inputs = tokenizer.pad([await tokenizer.encode(text)]);
    const states = noGrad(() => model.forward(inputs)).last_hidden_state;
    expectClose(states.select(0, 0).select(0, -1).narrow(0, 0, 16), encoder.lastTokens[index], 1e-4);
  }
});

test('a ranker scores pairs', async () => {
  const pipeline = await Pipeline.create({ modelPath: ranker.name });
  const results = await pipeline.predict(ranker.pairs.map(([text, text_pair]) => ({ text, text_pair })));
  expect(results.map(({ score }) => score)).toEqual(ranker.scores.map(near));
});

test('predict labels sentences', async () => {
  const expected = sentiment.results.map(({ label, score }) => ({ label, score: near(score) }));
  expect(await cliJson(['predict', '--model-path', sentiment.name, ...texts])).toMatchObject(expected);
});

test('a tagger finds entities in any script', async () => {
  const results = await (await Pipeline.create({ modelPath: tagger.name })).predict(tagger.texts);
  expect(
    results.map(({ entities }) => entities.map(({ label, text, score }) => [label, text, score])),
  ).toEqual(tagger.entities.map((found) => found.map(([label, text, score]) => [label, text, near(score)])));
});
