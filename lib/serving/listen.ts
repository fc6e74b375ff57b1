// A handler as a Node server, which gives up on slow clients, and finishes its requests before it stops.
import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { getRequestListener } from '@hono/node-server';
import { codeOf, InputError, messageOf } from '../runtime/support/errors.js';

/** Longer than the minute after which common balancers drop an idle connection, so that they always close it first. */
const KEEP_ALIVE_SECONDS = 75;
const MOST_CONNECTIONS = 4096;
/** Kubernetes kills a process 30 seconds after it asks it to stop. */
const DRAIN_SECONDS = 25;

/** A server that is listening. */
export interface Listening {
  url: string;
  /** Takes no new request, and resolves when those that it has are answered. */
  drain(): Promise<void>;
}

/** `timeoutSeconds` is for a request's headers, and for a client that has stopped reading its answer. */
export async function listen(
  handler: (request: Request) => Promise<Response>,
  { host, port, timeoutSeconds }: { host: string; port: number; timeoutSeconds: number },
): Promise<Listening> {
  const timeout = Math.min(2 ** 30, 1000 * timeoutSeconds);
  const listener = getRequestListener(handler);
  const unanswered = new Set<http.ServerResponse>();
  let isDraining = false;
  const options = {
    headersTimeout: timeout,
    // The handler refuses a slow body first, with a message.
    requestTimeout: timeout + 5000,
    connectionsCheckingInterval: 1000,
    keepAliveTimeout: 1000 * KEEP_ALIVE_SECONDS,
  };
  const server = http.createServer(options, (request, response) => {
    unanswered.add(response);
    response.on('close', () => {
      unanswered.delete(response);
      if (isDraining) server.closeIdleConnections();
    });
    if (isDraining) response.shouldKeepAlive = false;
    // While the model works, the silence is ours.
    response.setTimeout(timeout, () =>
      response.headersSent ? response.destroy() : response.setTimeout(timeout),
    );
    void listener(request, response);
  });
  server.maxConnections = MOST_CONNECTIONS;
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const cause = codeOf(error) === 'EADDRINUSE' ? 'another program has that port' : messageOf(error);
    throw new InputError(
      `Cannot listen on port ${port} of ${host}: ${cause}. Choose another --port or --host.`,
    );
  }
  const { address, family, port: own } = server.address() as AddressInfo;
  return {
    url: `http://${family === 'IPv6' ? `[${address}]` : address}:${own}`,
    async drain() {
      isDraining = true;
      for (const response of unanswered) response.shouldKeepAlive = false;
      const deadline = setTimeout(() => server.closeAllConnections(), 1000 * DRAIN_SECONDS);
      await new Promise((resolve) => server.close(resolve));
      clearTimeout(deadline);
    },
  };
}
