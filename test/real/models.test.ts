// Models from the hub, by name, against transformers' recorded outputs. It needs the network, or a filled cache.
import { data, models, noGrad, Pipeline, stack, tensor } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cliJson, expectClose, fixture, node } from '../helpers.js';

const { texts, ids, encoder, ranker, sentiment, tagger, awkward, vectors, ranking } = fixture('real-models');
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
  // As in transformers' pipeline, a single output goes through a sigmoid.
  const logits = results.map(({ score }) => Math.log(score / (1 - score)));
  expect(logits).toEqual(ranker.scores.map(near));
});

test.each(Object.keys(vectors))("%s gives sentence-transformers' vectors", async (modelPath) => {
  const pipeline = await Pipeline.create({ modelPath });
  const actual = await pipeline.predict(awkward);
  await pipeline.close();
  expectClose(
    stack(actual.map((vector) => tensor(vector))).slice(1, 0, undefined, 8),
    vectors[modelPath],
    1e-4,
  );
});

test("a reranker gives sentence-transformers' order and scores", async () => {
  const pipeline = await Pipeline.create({ modelPath: ranker.name });
  const documents = [...awkward.slice(0, 4), awkward[5], ranker.pairs[0][1]];
  expect(pipeline.task).toBe('text-ranking');
  expect(await pipeline.predict({ query: ranking.query, documents })).toEqual(
    ranking.results.map(({ index, score }) => ({ index, score: expect.closeTo(score, 4) })),
  );
});

test('the example of semantic search runs as it is', async () => {
  const { status, stdout, stderr } = await node(['examples/semantic-search.js']);
  expect(status, stderr).toBe(0);
  expect(stdout.split('\n')[1]).toContain('password');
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
