// HTTP as command-line tools speak it: through the environment's proxy, with redirects and retries.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Dispatcher, Response } from 'undici';
import { codeOf, memberOf, messageOf } from './errors.js';
import { getOrAdd } from './objects.js';

const RETRIES = 4;
const MOST_SECONDS_TO_WAIT = 60;
const MOST_REDIRECTS = 10;
const STALL_MILLISECONDS = 300_000;

/** A server's answer. */
export type Answer = Response;

/** How to ask. */
export interface RequestOptions {
  method?: 'GET' | 'HEAD';
  headers?: Record<string, string>;
  /** Sent to the first address's origin alone, never to where a redirect leads. */
  token?: string;
  /** Returns a redirect to another origin, rather than follow it. */
  staysAtOrigin?: boolean;
  /** Ends the request, which is then tried only once. */
  deadline?: AbortSignal;
}

/** A server refused a request. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    subject: string,
  ) {
    super(`the server answered ${status} for ${subject}`);
  }
}

/** Why a request failed. `fetch` hides that in a chain of causes. */
export function reasonOf(error: unknown): string {
  const cause = memberOf(error, 'cause');
  return cause instanceof Error ? reasonOf(cause) : messageOf(error) || String(codeOf(error));
}

function variable(name: string): string {
  return process.env[name] || process.env[name.toUpperCase()] || '';
}

const dispatchers = new Map<string, Dispatcher>();

async function send(
  url: URL,
  method: string,
  headers: Record<string, string>,
  signal?: AbortSignal,
): Promise<Answer> {
  const undici = await import('undici');
  const named = variable(`${url.protocol.slice(0, -1)}_proxy`) || variable('all_proxy');
  const proxy = named === '' || named.includes('://') ? named : `http://${named}`;
  const options = {
    httpProxy: proxy,
    httpsProxy: proxy,
    noProxy: variable('no_proxy'),
    // Many proxies open tunnels to port 443 alone.
    proxyTunnel: url.protocol === 'https:',
    bodyTimeout: STALL_MILLISECONDS,
  };
  const dispatcher = getOrAdd(
    dispatchers,
    JSON.stringify(options),
    () => new undici.EnvHttpProxyAgent(options),
  );
  return undici.fetch(url, { method, headers, dispatcher, redirect: 'manual', signal });
}

/** What a busy server asks for, in `Retry-After` or in the hub's `RateLimit: "api";r=0;t=55`. */
function secondsAskedBy({ headers }: Answer): number | undefined {
  const asked = Number(
    headers.get('retry-after') ?? /;\s*r=0\s*;\s*t=(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1],
  );
  return Number.isNaN(asked) ? undefined : asked;
}

const wasReset = (error: unknown): boolean =>
  ['ECONNRESET', 'UND_ERR_SOCKET', 'EPIPE'].includes(codeOf(memberOf(error, 'cause')) ?? '');

/** Waits and tries again while the server is busy, or drops the connection. */
async function sendPatiently(url: URL, method: string, headers: Record<string, string>): Promise<Answer> {
  for (let attempt = 0; ; attempt++) {
    const answer = await send(url, method, headers).catch((error: unknown) => {
      if (attempt === RETRIES || !wasReset(error)) throw error;
    });
    if (answer && (![429, 500, 502, 503, 504].includes(answer.status) || attempt === RETRIES)) return answer;
    await answer?.body?.cancel();
    const seconds = answer ? (secondsAskedBy(answer) ?? 2 ** attempt) : 2 ** attempt / 8;
    await sleep(1000 * Math.min(MOST_SECONDS_TO_WAIT, seconds));
  }
}

/** The answer at the end of any redirects, whatever its status. */
export async function request(address: string, options: RequestOptions = {}): Promise<Answer> {
  const { method = 'GET', token, staysAtOrigin, deadline } = options;
  let url = new URL(address);
  const { origin } = url;
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    const headers = { ...options.headers };
    if (token && url.origin === origin) headers.authorization = `Bearer ${token}`;
    const answer = await (deadline
      ? send(url, method, headers, deadline)
      : sendPatiently(url, method, headers));
    const location = answer.headers.get('location');
    if (answer.status < 300 || answer.status > 399 || location === null) return answer;
    url = new URL(location, url);
    if (staysAtOrigin && url.origin !== origin) return answer;
    await answer.body?.cancel();
  }
  throw new Error('the server redirects in a circle');
}
