// Why a request is not answered, and how each kind of client expects to hear it.
import { memberOf } from '../support/errors.js';
import type { Json } from '../support/objects.js';

/** Whose errors a route's clients know. */
export type Dialect = 'openai' | 'cohere' | 'tei';

/** Each reason's status, and its type in text-embeddings-inference, whose status may differ. */
const REASONS = {
  malformed: { status: 400, type: 'Validation' },
  empty: { status: 400, type: 'Empty' },
  invalid: { status: 400, type: 'Validation', teiStatus: 422 },
  wrong_task: { status: 400, type: 'Backend', teiStatus: 424 },
  invalid_api_key: { status: 401, type: 'Validation' },
  not_found: { status: 404, type: 'Validation' },
  model_not_found: { status: 404, type: 'Validation' },
  method_not_allowed: { status: 405, type: 'Validation' },
  timeout: { status: 408, type: 'Validation' },
  too_large: { status: 413, type: 'Validation' },
  unsupported_type: { status: 415, type: 'Validation' },
  overloaded: { status: 429, type: 'Overloaded' },
  hung_up: { status: 499, type: 'Validation' },
  fault: { status: 500, type: 'Backend', teiStatus: 424 },
  closed: { status: 503, type: 'Unhealthy' },
};

type Reason = keyof typeof REASONS;

const HEADERS: Partial<Record<Reason, Record<string, string>>> = {
  overloaded: { 'retry-after': '1' },
  closed: { 'retry-after': '1' },
  invalid_api_key: { 'www-authenticate': 'Bearer' },
  timeout: { connection: 'close' },
};

/** Its message goes to the client, and to no log. */
export class Refusal extends Error {
  constructor(
    readonly reason: Reason,
    message: string,
    readonly headers: Record<string, string> | undefined = HEADERS[reason],
  ) {
    super(message);
  }

  statusIn(dialect: Dialect): number {
    const { status, teiStatus = status }: { status: number; teiStatus?: number } = REASONS[this.reason];
    return dialect === 'tei' ? teiStatus : status;
  }

  bodyIn(dialect: Dialect): Json {
    const { message, reason } = this;
    if (dialect === 'cohere') return { message };
    if (dialect === 'tei') return { error: message, error_type: REASONS[reason].type };
    const type = this.statusIn(dialect) < 500 ? 'invalid_request_error' : 'server_error';
    return {
      error: {
        message,
        type: reason === 'overloaded' ? 'rate_limit_error' : type,
        param: null,
        code: reason,
      },
    };
  }
}

/** For a full queue. */
export const overloaded = (): Refusal =>
  new Refusal('overloaded', 'The server is too busy. Try again in a second.');

/** A Pipeline's errors go by name, since its classes are in another bundle. */
export function refusalFor(error: unknown, signal: AbortSignal): Refusal {
  if (error instanceof Refusal) return error;
  if (signal.aborted) return new Refusal('hung_up', 'The client hung up.');
  const name = memberOf(error, 'name');
  const message = String(memberOf(error, 'message'));
  if (name === 'QueueFullError') return overloaded();
  if (name === 'InputError') return new Refusal('invalid', message);
  return new Refusal('fault', name === 'SetupError' ? message : 'The server failed. Its log says where.');
}
