// OpenAI's embeddings.
import { oneOf, optional, TEXT, wholeNumber } from '../fields.js';
import { post, type Route } from '../route.js';
import { JsonVector } from '../json.js';
import { EMBEDDING_INPUTS, embeddingInputs } from './embedding-inputs.js';

const EMBEDDINGS = post(
  { path: '/v1/embeddings', summary: "Embeds texts, as OpenAI's API does", dialect: 'openai' },
  {
    input: EMBEDDING_INPUTS,
    model: optional(TEXT),
    encoding_format: optional(oneOf('float', 'base64')),
    dimensions: optional(wholeNumber(1)),
    prompt_name: optional(TEXT),
    user: optional(TEXT),
  },
  async ({ input, model: name, encoding_format: format, dimensions, prompt_name: promptName }, exchange) => {
    const model = exchange.modelFor('feature-extraction', name);
    const inputs = embeddingInputs('input', input, exchange);
    const vectors = await model.embed(inputs, exchange, {
      truncateDim: dimensions,
      normalize: true,
      promptName,
    });
    return {
      object: 'list',
      data: vectors.map((vector, index) => ({
        object: 'embedding',
        index,
        embedding: new JsonVector(vector, format ?? 'float'),
      })),
      model: model.name,
      usage: { prompt_tokens: exchange.tokens, total_tokens: exchange.tokens },
    };
  },
);

const described = ({ name }: { name: string }): object => ({
  id: name,
  object: 'model',
  created: 0,
  owned_by: 'sparsetorch',
});

const MODELS: Route = {
  method: 'GET',
  path: '/v1/models',
  summary: 'Lists the models',
  dialect: 'openai',
  answer: (_, { models }) => ({ object: 'list', data: models.map(described) }),
};

/** The name in its path has been made the only model. */
export const ONE_MODEL: Route = {
  ...MODELS,
  path: '/v1/models/{model}',
  summary: 'Describes one model',
  answer: (_, { models }) => described(models[0]),
};

/** Its routes with fixed paths. */
export const OPENAI_ROUTES: Route[] = [EMBEDDINGS, MODELS];
