// The routes, as a function from Request to Response.
import { checkText, InputError, memberOf } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { checkOptions, isPlainObject, keysOf, mapValues } from '../support/objects.js';
import { BodyReader, objectIn } from './body.js';
import { chooseModel, modelInPath } from './choosing.js';
import { jsonBodyOf } from './json.js';
import { DEFAULT_LIMITS, type Limits } from './limits.js';
import { Metrics } from './metrics.js';
import { openApiOf } from './openapi.js';
import { type Dialect, overloaded, Refusal, refusalFor } from './refusal.js';
import type { Exchange, Route } from './route.js';
import { COHERE_ROUTES } from './routes/cohere.js';
import { TASK_ROUTES } from './routes/hub.js';
import { isImage } from './routes/images.js';
import { INFO } from './routes/info.js';
import { ONE_MODEL, OPENAI_ROUTES } from './routes/openai.js';
import { TOKENIZE } from './routes/tokenize.js';
import { ServedModel } from './served-model.js';

/** The options of `createHandler`. The manual's page on serving has the limits' defaults. */
export interface HandlerOptions extends Partial<Limits> {
  /** With it, a request needs the header `Authorization: Bearer KEY`. */
  apiKey?: string;
  /** What comes before every route's path, such as `/api`. */
  basePath?: string;
}

/** What `Pipeline.create` gives. */
export interface AnyPipeline {
  readonly task: string;
  close(): Promise<void>;
}

const ROUTES = [...OPENAI_ROUTES, ...COHERE_ROUTES, ...TASK_ROUTES, TOKENIZE, INFO];
const BY_PATH = new Map(ROUTES.map((route) => [route.path, route]));
/** These need no key, so that a balancer or a monitor can read them. */
const OPEN_PAGES = {
  '/health': 'Answers 200 while the server takes requests, and else 503',
  '/metrics': 'Counts for Prometheus',
  '/openapi.json': 'This document',
};
const JSON_HEADERS = { 'content-type': 'application/json' };
const MOST_IGNORED_NAMED = 8;

/** Takes as long wherever the two first differ. */
function isKey(given: string, key: string): boolean {
  let difference = given.length ^ key.length;
  for (let at = 0; at < key.length; at++) difference |= given.charCodeAt(at) ^ key.charCodeAt(at);
  return difference === 0;
}

/** A message may quote a user's text, so only the places in the code are logged. */
function logFault(path: string, error: unknown): void {
  const lines = String(memberOf(error, 'stack')).split('\n');
  const places = lines.slice(String(memberOf(error, 'message')).split('\n').length);
  console.error(`sparsetorch: ${path} failed with ${String(memberOf(error, 'name'))}\n${places.join('\n')}`);
}

function noticesOf({ cutInputs, ignored }: Exchange): Record<string, string> {
  const notices: Record<string, string> = {};
  if (cutInputs > 0) notices['x-truncated-inputs'] = String(cutInputs);
  if (ignored.length > 0) {
    const names = ignored
      .slice(0, MOST_IGNORED_NAMED)
      .map((name) => name.slice(0, 40).replace(/[^\w.-]/g, '?'));
    notices['x-ignored-fields'] = names.join(', ');
  }
  return notices;
}

class Handler {
  private readonly bodies: BodyReader;
  private readonly metrics: Metrics;

  constructor(
    private readonly models: ServedModel[],
    private readonly limits: Limits,
    private readonly apiKey: string | undefined,
    private readonly basePath: string,
  ) {
    this.bodies = new BodyReader(limits);
    this.metrics = new Metrics(models);
  }

  private openPage(path: string): Response {
    if (path === '/metrics') {
      return new Response(String(this.metrics), {
        headers: { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' },
      });
    }
    if (path === '/health') {
      if (this.models.some(({ internals }) => internals.gate.isClosed)) {
        throw new Refusal('closed', 'A model has been closed.');
      }
      return new Response('');
    }
    const pages = Object.entries(OPEN_PAGES).map(([own, summary]) => ({
      method: 'GET' as const,
      path: own,
      summary,
    }));
    const document = openApiOf([...ROUTES, ONE_MODEL, ...pages], this.apiKey !== undefined);
    return new Response(JSON.stringify(document), { headers: JSON_HEADERS });
  }

  private checkKey(request: Request): void {
    const given = /^bearer +(.*)/i.exec(request.headers.get('authorization') ?? '')?.[1] ?? '';
    if (this.apiKey === undefined || isKey(given, this.apiKey)) return;
    throw new Refusal(
      'invalid_api_key',
      "The API key is missing or wrong. Send it as 'Authorization: Bearer KEY'.",
    );
  }

  /** A model's name in the path leaves the exchange only that one. */
  private routeAt(path: string, exchange: Exchange): Route {
    const [prefix] = /^(\/v1)?\/models\//.exec(path) ?? [];
    const named = prefix === undefined ? undefined : modelInPath(this.models, path.slice(prefix.length));
    if (named) exchange.models = [named.model];
    const route =
      prefix === '/v1/models/' && named?.rest === '/' ? ONE_MODEL : BY_PATH.get(named?.rest ?? path);
    if (!route) throw new Refusal('not_found', 'There is no such route. /openapi.json lists them.');
    return route;
  }

  private answer(request: Request, route: Route, exchange: Exchange): unknown {
    if (request.method.replace('HEAD', 'GET') !== route.method) {
      throw new Refusal('method_not_allowed', `This route takes ${route.method}.`, { allow: route.method });
    }
    if (route.method === 'GET') return route.answer({}, exchange);
    if (exchange.models.every(({ internals }) => internals.gate.isFull)) throw overloaded();
    return this.bodies.read(request, async (bytes) => {
      const isFile = isImage(bytes) || request.headers.get('content-type')?.startsWith('image/');
      if (route.answerImage && isFile) return route.answerImage(bytes, exchange);
      return await route.answer(objectIn(bytes, this.limits), exchange);
    });
  }

  private pathOf({ url }: Request): string {
    const path = new URL(url).pathname.replace(/\/$/, '');
    return `${path}/`.startsWith(`${this.basePath}/`) ? path.slice(this.basePath.length) || '/' : '';
  }

  async respond(request: Request): Promise<Response> {
    const start = performance.now();
    const path = this.pathOf(request);
    const exchange: Exchange = {
      signal: request.signal,
      tokens: 0,
      cutInputs: 0,
      ignored: [],
      limits: this.limits,
      models: this.models,
      modelFor: (task, name) => chooseModel(exchange.models, task, name),
    };
    let route = BY_PATH.get(path);
    let response: Response;
    try {
      if (Object.hasOwn(OPEN_PAGES, path)) return this.openPage(path);
      this.checkKey(request);
      route = this.routeAt(path, exchange);
      const body = jsonBodyOf(
        await this.answer(request, route, exchange),
        this.models[0].internals.yieldToEventLoop,
      );
      response = new Response(body, { headers: { ...JSON_HEADERS, ...noticesOf(exchange) } });
    } catch (error) {
      const refusal = refusalFor(error, request.signal);
      const dialect: Dialect = route?.dialect ?? (path.startsWith('/v1/') ? 'openai' : 'tei');
      if (refusal.reason === 'fault') logFault(route?.path ?? 'A request', error);
      const init = { status: refusal.statusIn(dialect), headers: { ...JSON_HEADERS, ...refusal.headers } };
      response = new Response(JSON.stringify(refusal.bodyIn(dialect)), init);
    }
    this.metrics.record(
      route?.path ?? 'other',
      response.status,
      (performance.now() - start) / 1000,
      exchange,
    );
    return response;
  }
}

/**
 * The routes of `sparsetorch serve`, for any server that has the web's `Request` and `Response`.
 * It takes one Pipeline, or several by their names.
 *
 * @example
 * ```ts
 * import { Pipeline } from 'sparsetorch/runtime';
 * import { createHandler } from 'sparsetorch/runtime/server';
 *
 * const handler = createHandler(await Pipeline.create({ modelPath: 'served' }));
 * const body = JSON.stringify({ inputs: 'A lovely town.' });
 * const response = await handler(new Request('http://localhost/predict', { method: 'POST', body }));
 * ```
 */
export function createHandler(
  pipelines: AnyPipeline | Readonly<Record<string, AnyPipeline>>,
  options: HandlerOptions = {},
): (request: Request) => Promise<Response> {
  checkOptions('createHandler', options, ['apiKey', 'basePath', ...keysOf(DEFAULT_LIMITS)]);
  const { apiKey, basePath = '' } = options;
  checkText("createHandler's basePath", basePath);
  if (apiKey !== undefined && (typeof apiKey !== 'string' || !/^[!-~]+$/.test(apiKey))) {
    throw new InputError('The API key must be some letters, digits or punctuation, with no spaces.');
  }
  const limits = mapValues({ ...DEFAULT_LIMITS }, (usual, name) =>
    checkPositiveInteger(name, options[name as keyof Limits] ?? usual),
  );
  const named = isPlainObject(pipelines) ? Object.entries(pipelines) : [['default', pipelines] as const];
  if (named.length === 0) throw new InputError('createHandler needs a Pipeline, but got an empty object.');
  const models = named.map(([name, pipeline]) => new ServedModel(name, pipeline, 'createHandler'));
  const handler = new Handler(
    models,
    limits as unknown as Limits,
    apiKey,
    basePath.replace(/^\/?/, '/').replace(/\/$/, ''),
  );
  return (request) => handler.respond(request);
}
