// Cohere's rerank, in both its versions.
import { asText, type Json, present } from '../../support/objects.js';
import { utf16OffsetsOf } from '../../tasks/sections.js';
import { either, FLAG, listOf, OBJECT, optional, TEXT, TEXTS, wholeNumber } from '../fields.js';
import { Refusal } from '../refusal.js';
import { type Exchange, post, type Route, withinLimit } from '../route.js';
import type { ServedModel } from '../served-model.js';

const SHARED = { query: TEXT, model: optional(TEXT), top_n: optional(wholeNumber(1)) };
const DOCUMENTS_IN_A_TURN = 16;

function textOf(document: string | Record<string, Json>, fields: string[]): string {
  if (typeof document === 'string') return document;
  const values = fields.filter((name) => Object.hasOwn(document, name)).map((name) => asText(document[name]));
  if (values.length > 0) return values.join('\n');
  throw new Refusal('invalid', "A document that is an object needs 'text', or one of 'rank_fields'.");
}

async function cutTo(
  count: number,
  documents: string[],
  model: ServedModel,
  { signal }: Exchange,
): Promise<string[]> {
  const { tokenizer, maxLength } = present(model.runner);
  if (count >= maxLength) return documents;
  const cut: string[] = [];
  for (const document of documents) {
    const tokens = (await tokenizer.encode(document, { maxLength, keepsEnd: false })).filter(
      ({ sequence }) => sequence === 0,
    );
    const end = tokens.length > count ? tokens[count - 1].end : undefined;
    cut.push(
      end === undefined ? document : document.slice(0, utf16OffsetsOf(document.slice(0, 2 * end))(end)),
    );
    if (cut.length % DOCUMENTS_IN_A_TURN === 0) await model.internals.yieldToEventLoop();
    signal?.throwIfAborted();
  }
  return cut;
}

function answerOf(version: string, results: object[], { cutInputs, tokens }: Exchange): object {
  const warnings =
    cutInputs > 0
      ? [`${cutInputs} of the documents were longer than the model reads, and were cut.`]
      : undefined;
  const meta = { api_version: { version }, tokens: { input_tokens: tokens }, warnings };
  return { id: crypto.randomUUID(), results, meta };
}

const FIRST = post(
  { path: '/v1/rerank', summary: "Ranks documents, as version 1 of Cohere's API does", dialect: 'cohere' },
  {
    ...SHARED,
    documents: listOf(either(TEXT, OBJECT), 'a list of strings or objects'),
    rank_fields: optional(listOf(TEXT, 'a list of up to 32 names', 32)),
    return_documents: optional(FLAG),
  },
  async (
    { query, model, top_n: topK, documents, rank_fields: fields = ['text'], return_documents: returns },
    exchange,
  ) => {
    const texts = withinLimit('documents', documents, exchange).map((document) =>
      textOf(document, [...new Set(fields)]),
    );
    const ranked = await exchange.modelFor('text-ranking', model).rank(query, texts, exchange, { topK });
    const documentAt = (index: number): object => {
      const document = documents[index];
      return typeof document === 'string' ? { text: document } : { text: texts[index], ...document };
    };
    const results = ranked.map(({ index, score }) => ({
      index,
      relevance_score: score,
      document: returns ? documentAt(index) : undefined,
    }));
    return answerOf('1', results, exchange);
  },
);

const SECOND = post(
  { path: '/v2/rerank', summary: "Ranks documents, as version 2 of Cohere's API does", dialect: 'cohere' },
  { ...SHARED, documents: TEXTS, max_tokens_per_doc: optional(wholeNumber(1)) },
  async ({ query, model: name, top_n: topK, documents, max_tokens_per_doc: most = Infinity }, exchange) => {
    const model = exchange.modelFor('text-ranking', name);
    const texts = await cutTo(most, withinLimit('documents', documents, exchange), model, exchange);
    const ranked = await model.rank(query, texts, exchange, { topK });
    return answerOf(
      '2',
      ranked.map(({ index, score }) => ({ index, relevance_score: score })),
      exchange,
    );
  },
);

/** Both. */
export const COHERE_ROUTES: Route[] = [FIRST, SECOND];
