// The tasks that text-embeddings-inference lacks, in the forms of the Hugging Face hub's own API.
import { memberOf } from '../../support/errors.js';
import { type Json, present, toList } from '../../support/objects.js';
import { either, FLAG, OBJECT, objectWith, optional, TEXT, TEXTS, wholeNumber } from '../fields.js';
import { Refusal } from '../refusal.js';
import { checked, type Exchange, post, type Route, withinLimit } from '../route.js';
import type { Task } from '../served-model.js';
import { classifyImage, IMAGES } from './images.js';
import { EMBED, PREDICT, RERANK, SIMILARITY } from './tei.js';

const PARAMETERS = { parameters: optional(OBJECT) };

/** Gives the function from JavaScript's offsets to Python's. They must come in their order. */
function codePointOffsetsOf(text: string): (offset: number) => number {
  let at = 0;
  let pairs = 0;
  return (offset) => {
    for (; at < offset; at++) pairs += Number((text.codePointAt(at) ?? 0) > 0xffff);
    return offset - pairs;
  };
}

const ENTITIES = post(
  { path: '/token-classification', summary: 'Finds the entities in texts', dialect: 'tei' },
  { inputs: either(TEXT, TEXTS), ...PARAMETERS },
  async ({ inputs, parameters = {} }, exchange) => {
    const { ignore_labels: ignored = [] } = checked(parameters, { ignore_labels: optional(TEXTS) }, exchange);
    const unwanted = new Set(ignored);
    const texts = withinLimit('inputs', [...toList(inputs)], exchange);
    const results = await exchange
      .modelFor('token-classification')
      .ask('token-classification', texts, exchange);
    const lists = results.map(({ entities }, at) => {
      const offsetOf = codePointOffsetsOf(texts[at]);
      return entities
        .filter(({ label }) => !unwanted.has(label))
        .map(({ label, score, text, start, end }) => ({
          entity_group: label,
          score,
          word: text,
          start: offsetOf(start),
          end: offsetOf(end),
        }));
    });
    return typeof inputs === 'string' ? lists[0] : lists;
  },
);

const ANSWER = post(
  { path: '/question-answering', summary: "Finds a question's answer in a context", dialect: 'tei' },
  { inputs: objectWith({ question: TEXT, context: TEXT }), ...PARAMETERS },
  async ({ inputs: { question, context }, parameters = {} }, exchange) => {
    const { handle_impossible_answer: allowNoAnswer } = checked(
      parameters,
      { handle_impossible_answer: optional(FLAG) },
      exchange,
    );
    const [found] = await exchange
      .modelFor('question-answering')
      .ask('question-answering', [{ question, context }], exchange, { allowNoAnswer });
    const offsetOf = codePointOffsetsOf(context);
    return { ...found, start: offsetOf(found.start), end: offsetOf(found.end) };
  },
);

const FILL_MASK = post(
  { path: '/fill-mask', summary: "Gives the likeliest words for a text's first mask", dialect: 'tei' },
  { inputs: TEXT, ...PARAMETERS },
  async ({ inputs: text, parameters = {} }, exchange) => {
    const { top_k: count } = checked(parameters, { top_k: optional(wholeNumber(1)) }, exchange);
    const model = exchange.modelFor('masked-language-modeling');
    const { tokenizer } = present(model.runner);
    const [{ masks }] = await model.ask('masked-language-modeling', [text], exchange);
    const mask = tokenizer.idToToken(tokenizer.maskId ?? 0) ?? '';
    return masks[0]
      .slice(0, count)
      .map(({ token, score }) => ({ score, token_str: token, sequence: text.replace(mask, () => token) }));
  },
);

const BY_TASK: Record<Task, Route> = {
  'feature-extraction': EMBED,
  'text-ranking': RERANK,
  'text-classification': PREDICT,
  'token-classification': ENTITIES,
  'question-answering': ANSWER,
  'masked-language-modeling': FILL_MASK,
  'image-classification': IMAGES,
};

/** By the body, where only one task has its form, and otherwise by the first model. */
function routeFor({ query, inputs }: Record<string, Json>, { models: [{ task }] }: Exchange): Route {
  if (query !== undefined) return RERANK;
  if (memberOf(inputs, 'source_sentence') !== undefined) return SIMILARITY;
  if (memberOf(inputs, 'question') !== undefined) return ANSWER;
  if (inputs === undefined) {
    throw new Refusal('invalid', "'inputs' is missing. /openapi.json lists each route's fields.");
  }
  return task === 'text-ranking' ? PREDICT : BY_TASK[task];
}

const ROOT: Route = {
  method: 'POST',
  path: '/',
  summary: "Does the model's own task, as its route would",
  dialect: 'tei',
  answerImage: classifyImage,
  answer: (body, exchange) => routeFor(body, exchange).answer(body, exchange),
};

/** Those, with text-embeddings-inference's own. */
export const TASK_ROUTES: Route[] = [...Object.values(BY_TASK), SIMILARITY, ROOT];
