import { objectWith } from './fields.js';
import type { Route } from './route.js';
import { VERSION } from './version.js';

const JSON_TYPE = 'application/json';
const REFUSALS = {
  400: 'The body is malformed, or empty',
  401: 'The API key is missing or wrong',
  408: 'The body came too slowly',
  413: 'The request is beyond a limit',
  429: 'The queue is full. Retry-After says when to try again',
};
const OF_TEI = { 422: 'A field is invalid', 424: 'No model does this task' };

type Described = Pick<Route, 'method' | 'path' | 'summary'> & Partial<Route>;

function operationOf({ method, path, summary, dialect, fields, answerImage }: Described): object {
  const refusals = method === 'POST' ? { ...REFUSALS, ...(dialect === 'tei' && OF_TEI) } : {};
  const responses = Object.entries({ 200: 'The answer', ...refusals }).map(([status, description]) => [
    status,
    { description },
  ]);
  const content = {
    [JSON_TYPE]: { schema: objectWith(fields ?? {}).schema },
    ...(answerImage && { 'image/*': {} }),
  };
  return {
    summary,
    parameters: path.includes('{model}')
      ? [{ name: 'model', in: 'path', required: true, schema: { type: 'string' } }]
      : undefined,
    requestBody: method === 'POST' ? { required: true, content } : undefined,
    responses: Object.fromEntries(responses) as object,
    security: dialect ? undefined : [],
  };
}

/** The routes as an OpenAPI document. One with no dialect needs no key. */
export function openApiOf(routes: Described[], hasKey: boolean): object {
  const description = 'To ask one of several models, put /models/NAME before a path.';
  return {
    openapi: '3.1.0',
    info: { title: 'sparsetorch', version: VERSION, description },
    paths: Object.fromEntries(
      routes.map((route) => [route.path, { [route.method.toLowerCase()]: operationOf(route) }]),
    ),
    components: { securitySchemes: { key: { type: 'http', scheme: 'bearer' } } },
    security: hasKey ? [{ key: [] }] : [],
  };
}
