// Each client's own package, against the command on the loopback address or against the adapters.
import { Document } from '@langchain/core/documents';
import { BaseDocumentCompressor } from '@langchain/core/retrievers/document_compressors';
import { FakeVectorStore } from '@langchain/core/utils/testing';
import { embed, embedMany, rerank } from 'ai';
import { CohereClient, CohereClientV2 } from 'cohere-ai';
import OpenAI from 'openai';
import ts from 'typescript';
import { data } from 'sparsetorch';
import {
  aiEmbeddingModel,
  aiRerankingModel,
  langChainCompressor,
  langChainEmbeddings,
} from 'sparsetorch/runtime/adapters';
import { expect, test } from 'vitest';
import { root } from '../helpers.js';
import { textFixture } from '../text-helpers.js';
import { exported, near, open, startServer, unit } from './helpers.js';

const TEXTS = ['a good film', 'ann lives in paris', 'very bad', 'who lives where'];
const query = 'good film';

test("OpenAI's client gets vectors, models and errors", async () => {
  const { url } = await startServer([
    await exported('embedder'),
    await exported('reranker'),
    '--api-key',
    'secret',
  ]);
  const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: 'secret', maxRetries: 0 });
  const pipeline = await open('embedder');
  const expected = await pipeline.predict(TEXTS);
  const vectorsFor = async (request) =>
    (await client.embeddings.create({ model: 'embedder', input: TEXTS, ...request })).data.map(
      ({ embedding }) => embedding,
    );
  // With no format, the client asks for base64.
  expect(await vectorsFor({})).toEqual(expected.map((vector) => near(unit(vector))));
  expect(await vectorsFor({ encoding_format: 'float' })).toEqual(await vectorsFor({}));
  expect(await vectorsFor({ dimensions: 8 })).toEqual(
    expected.map((vector) => near(unit(vector.slice(0, 8)))),
  );
  const tokenizer = data.Tokenizer.fromPretrained(textFixture('bert'));
  const ids = await Promise.all(
    TEXTS.map(async (text) => (await tokenizer.encode(text)).map(({ id }) => id)),
  );
  expect(await vectorsFor({ input: ids })).toEqual(await vectorsFor({}));
  expect(await vectorsFor({ input: ids[0].slice(1, -1) })).toEqual(await vectorsFor({ input: TEXTS[0] }));
  expect(await vectorsFor({ input: Array(700).fill(TEXTS[1]) })).toHaveLength(700);

  const { usage, model } = await client.embeddings.create({
    model: 'text-embedding-3-small',
    input: [...TEXTS, 'film '.repeat(99)],
  });
  expect([usage.prompt_tokens, model]).toEqual([ids.flat().length + pipeline.maxLength, 'embedder']);
  expect((await client.models.list()).data.map(({ id }) => id)).toEqual(['embedder', 'reranker']);
  expect((await client.models.retrieve('reranker')).id).toBe('reranker');
  await expect(client.models.retrieve('other')).rejects.toThrow(OpenAI.NotFoundError);
  await expect(vectorsFor({ input: [[100_000]] })).rejects.toThrow(/400 .*another tokenizer/);
  await expect(vectorsFor({ dimensions: 33 })).rejects.toThrow(/400 'dimensions' can be 32/);
  await expect(vectorsFor({ model: 'reranker' })).rejects.toThrow(/400 .*reranker is for text-ranking/);
  await expect(client.withOptions({ apiKey: 'secreT' }).models.list()).rejects.toThrow(
    OpenAI.AuthenticationError,
  );
});

test("Cohere's clients get rankings", async () => {
  const { url } = await startServer([await exported('reranker')]);
  const pipeline = await open('reranker');
  const rankingOf = async (documents) =>
    (await pipeline.predict({ query, documents })).map(({ index, score }) => ({
      index,
      relevanceScore: expect.closeTo(score, 5),
    }));
  const expected = await rankingOf(TEXTS);
  const options = { token: 'none', environment: url, maxRetries: 0 };
  const [first, second] = [new CohereClient(options), new CohereClientV2(options)];
  const request = { model: 'rerank-v3.5', query, documents: TEXTS };
  expect((await second.rerank({ ...request, topN: 2 })).results).toEqual(expected.slice(0, 2));
  const firstWords = TEXTS.map((text) => text.split(' ')[0]);
  expect(
    (await second.rerank({ ...request, documents: TEXTS.slice(1), maxTokensPerDoc: 1 })).results,
  ).toEqual(await rankingOf(firstWords.slice(1)));
  const { results } = await first.rerank({
    query,
    documents: TEXTS.map((text) => ({ text })),
    returnDocuments: true,
  });
  expect(results).toEqual(expected.map((one) => ({ ...one, document: { text: TEXTS[one.index] } })));
  const byField = await first.rerank({
    query,
    documents: TEXTS.map((title) => ({ title })),
    rankFields: ['title'],
  });
  expect(byField.results).toEqual(expected);
  expect((await first.rerank({ query, documents: ['film '.repeat(99)] })).meta.warnings).toEqual([
    expect.stringContaining('were cut'),
  ]);
  await expect(second.rerank({ ...request, documents: [] })).rejects.toMatchObject({ statusCode: 400 });
});

test('LangChain.js searches and compresses with the adapters', async () => {
  const [embedder, reranker] = [await open('embedder'), await open('reranker')];
  const documents = TEXTS.map((pageContent, at) => new Document({ pageContent, metadata: { at } }));
  const store = await FakeVectorStore.fromDocuments(documents, langChainEmbeddings(embedder));
  expect((await store.asRetriever(1).invoke(TEXTS[2]))[0].metadata).toEqual({ at: 2 });
  const compressor = langChainCompressor(reranker, { topK: 2 });
  expect(BaseDocumentCompressor.isBaseDocumentCompressor(compressor)).toBe(true);
  const ranked = await reranker.predict({ query, documents: TEXTS }, { topK: 2 });
  const kept = await compressor.compressDocuments(documents, query);
  expect(kept.map(({ metadata }) => metadata)).toEqual(
    ranked.map(({ index, score }) => ({ at: index, relevanceScore: expect.closeTo(score, 5) })),
  );
  expect([
    kept[0] instanceof Document,
    documents[0].metadata,
    await compressor.compressDocuments([], query),
  ]).toEqual([true, { at: 0 }, []]);
  expect(() => langChainEmbeddings(reranker)).toThrow(/takes a Pipeline for feature-extraction/);
});

test('the AI SDK embeds and reranks with the adapters', async () => {
  const [embedder, reranker] = [await open('embedder'), await open('reranker')];
  const model = aiEmbeddingModel(embedder);
  const { embeddings, usage } = await embedMany({ model, values: TEXTS });
  expect(embeddings).toEqual((await embedder.predict(TEXTS)).map(near));
  expect(usage.tokens).toBe((await embedder.countTokens(TEXTS)).reduce((a, b) => a + b));
  const { embedding } = await embed({
    model,
    value: TEXTS[0],
    providerOptions: { sparsetorch: { truncateDim: 4 } },
  });
  expect(embedding).toEqual(near(embeddings[0].slice(0, 4)));
  const { rerankedDocuments } = await rerank({
    model: aiRerankingModel(reranker),
    query,
    documents: TEXTS,
    topN: 3,
  });
  const ranked = await reranker.predict({ query, documents: TEXTS }, { topK: 3 });
  expect(rerankedDocuments).toEqual(ranked.map(({ index }) => TEXTS[index]));
});

test("the types fit those libraries', and catch a misspelt task", () => {
  const file = `${root}test/server/types.ts`;
  const options = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
  };
  const program = ts.createProgram([file], options);
  const errors = program.getSemanticDiagnostics(program.getSourceFile(file));
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual([]);
});
