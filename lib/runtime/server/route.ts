// What a route is, and what it is given.
import type { Json } from '../support/objects.js';
import type { Work } from './asking.js';
import { type Fields, valuesIn, type ValuesOf } from './fields.js';
import type { Limits } from './limits.js';
import { type Dialect, Refusal } from './refusal.js';
import type { ServedModel, Task } from './served-model.js';

/** One request, on its way to an answer. */
export interface Exchange extends Work {
  limits: Limits;
  /** The fields of its body that had no effect. */
  ignored: string[];
  /** The models that it may go to. */
  models: ServedModel[];
  /** The model of this name; or else the first for the task, or for any text. */
  modelFor: (task: Task | undefined, name?: string) => ServedModel;
}

/** A path and a method. */
export interface Route {
  method: 'GET' | 'POST';
  path: string;
  summary: string;
  dialect: Dialect;
  /** Of its body. */
  fields?: Fields;
  /** What answers a body that is an image, and no JSON. */
  answerImage?: (bytes: Uint8Array, exchange: Exchange) => Promise<unknown>;
  /** Gives what is sent as JSON. A list's items may be typed arrays. */
  answer: (body: Record<string, Json>, exchange: Exchange) => unknown;
}

/** Notes the keys of `body` that are none of `fields`. */
export function checked<Own extends Fields>(
  body: Record<string, Json>,
  fields: Own,
  { ignored }: Exchange,
): ValuesOf<Own> {
  for (const key in body) if (!Object.hasOwn(fields, key) && body[key] !== null) ignored.push(key);
  return valuesIn(body, fields);
}

/** A route whose body is checked before it is answered. */
export function post<Own extends Fields>(
  about: Pick<Route, 'path' | 'summary' | 'dialect' | 'answerImage'>,
  fields: Own,
  answer: (values: ValuesOf<Own>, exchange: Exchange) => unknown,
): Route {
  return {
    ...about,
    method: 'POST',
    fields,
    answer: (body, exchange) => answer(checked(body, fields, exchange), exchange),
  };
}

/** Refuses a list with no inputs, or with too many. */
export function withinLimit<Input>(
  name: string,
  inputs: Input[],
  { limits: { maxInputs } }: Exchange,
): Input[] {
  if (inputs.length === 0) throw new Refusal('empty', `'${name}' cannot be empty.`);
  if (inputs.length <= maxInputs) return inputs;
  throw new Refusal(
    'too_large',
    `'${name}' has ${inputs.length} items, and a request may have ${maxInputs}. Send several.`,
  );
}
