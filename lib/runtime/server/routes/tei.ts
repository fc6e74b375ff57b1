// The routes of Hugging Face's text-embeddings-inference.
import { range } from '../../support/numbers.js';
import { toList } from '../../support/objects.js';
import type { TextOrPair } from '../../tasks/text-classification.js';
import type { Asking } from '../asking.js';
import {
  either,
  FLAG,
  listOf,
  OBJECT,
  objectWith,
  oneOf,
  optional,
  TEXT,
  TEXTS,
  type ValuesOf,
  wholeNumber,
} from '../fields.js';
import { Refusal } from '../refusal.js';
import { checked, type Exchange, post, withinLimit } from '../route.js';
import { EMBEDDING_INPUTS, embeddingInputs } from './embedding-inputs.js';

const TRUNCATION = {
  truncate: optional(FLAG),
  truncation_direction: optional(oneOf('right', 'left', 'Right', 'Left')),
};
const TEXT_OR_PAIR = listOf(TEXT, 'a list of one or two strings', 2);

function truncationIn({ truncate, truncation_direction: direction }: ValuesOf<typeof TRUNCATION>): Asking {
  return { cuts: truncate, keepsEnd: direction?.toLowerCase() === 'left' };
}

/** A list of vectors, even for one text. */
export const EMBED = post(
  { path: '/embed', summary: 'Embeds texts', dialect: 'tei' },
  {
    inputs: EMBEDDING_INPUTS,
    normalize: optional(FLAG),
    prompt_name: optional(TEXT),
    dimensions: optional(wholeNumber(1)),
    ...TRUNCATION,
  },
  (values, exchange) => {
    const { inputs, normalize = true, prompt_name: promptName, dimensions: truncateDim } = values;
    const asking = { ...truncationIn(values), normalize, promptName, truncateDim };
    return exchange
      .modelFor('feature-extraction')
      .embed(embeddingInputs('inputs', inputs, exchange), exchange, asking);
  },
);

/** Each sentence's cosine with the first. */
export const SIMILARITY = post(
  { path: '/similarity', summary: 'Compares texts with one text', dialect: 'tei' },
  { inputs: objectWith({ source_sentence: TEXT, sentences: TEXTS }), parameters: optional(OBJECT) },
  async ({ inputs: { source_sentence: source, sentences }, parameters = {} }, exchange) => {
    const values = checked(parameters, { prompt_name: optional(TEXT), ...TRUNCATION }, exchange);
    const asking = { ...truncationIn(values), normalize: true, promptName: values.prompt_name };
    const texts = [source, ...withinLimit('sentences', sentences, exchange)];
    const [first, ...others] = await exchange.modelFor('feature-extraction').embed(texts, exchange, asking);
    return others.map((vector) => vector.reduce((total, value, at) => total + value * first[at], 0));
  },
);

/** Best first. */
export const RERANK = post(
  { path: '/rerank', summary: 'Ranks texts for a query', dialect: 'tei' },
  { query: TEXT, texts: TEXTS, raw_scores: optional(FLAG), return_text: optional(FLAG), ...TRUNCATION },
  async (values, exchange) => {
    const { query, texts, raw_scores: givesLogits, return_text: returnsText } = values;
    const asking = { ...truncationIn(values), givesLogits };
    const ranked = await exchange
      .modelFor('text-ranking')
      .rank(query, withinLimit('texts', texts, exchange), exchange, asking);
    return ranked.map(({ index, score }) => ({ index, text: returnsText ? texts[index] : undefined, score }));
  },
);

function inputOf(given: string | string[]): TextOrPair {
  const [text, textPair] = toList(given) as (string | undefined)[];
  if (text === undefined) throw new Refusal('empty', "'inputs' cannot be empty, or hold an empty list.");
  return { text, textPair };
}

/** Every label, likeliest first. */
async function classify(
  inputs: (string | string[])[],
  exchange: Exchange,
  asking: Asking,
  count?: number,
): Promise<object[][]> {
  const model = exchange.modelFor('text-classification');
  const results = await model.ask(
    'text-classification',
    withinLimit('inputs', inputs, exchange).map(inputOf),
    exchange,
    asking,
  );
  return results.map(({ scores, unsure }) => {
    const labels = Object.keys(scores);
    const order = range(labels.length).sort((a, b) => scores[labels[b]] - scores[labels[a]]);
    const [best, ...others] = order
      .slice(0, count)
      .map((at) => ({ score: scores[labels[at]], label: labels[at] }));
    return [{ ...best, unsure }, ...others];
  });
}

/** With `parameters`, it is a request of the hub's own API, in which a list is always of several texts. */
export const PREDICT = post(
  {
    path: '/predict',
    summary: 'Classifies a text, a pair of texts, or a list of such lists',
    dialect: 'tei',
  },
  {
    inputs: either(either(TEXT, TEXTS), listOf(TEXT_OR_PAIR, 'a list of lists of one or two strings')),
    raw_scores: optional(FLAG),
    parameters: optional(OBJECT),
    ...TRUNCATION,
  },
  async (values, exchange) => {
    const { inputs, raw_scores: givesLogits, parameters } = values;
    const asking = { ...truncationIn(values), givesLogits };
    if (parameters) {
      const own = checked(
        parameters,
        { top_k: optional(wholeNumber(1)), function_to_apply: optional(oneOf('none')) },
        exchange,
      );
      asking.givesLogits ||= own.function_to_apply === 'none';
      return classify(typeof inputs === 'string' ? [inputs] : inputs, exchange, asking, own.top_k);
    }
    if (Array.isArray(inputs[0])) return classify(inputs as string[][], exchange, asking);
    if (Array.isArray(inputs) && inputs.length > 2) {
      throw new Refusal(
        'invalid',
        "A list of strings is one pair. Give several texts as [['one'], ['another']].",
      );
    }
    return (await classify([inputs as string | string[]], exchange, asking))[0];
  },
);
