// OpenAI's embeddings route on transformers.js, with Node's own server.
import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { openPeer } from './embeddings.js';

const embed = await openPeer();

async function answer(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
  const { input } = (await json(request)) as { input: string };
  const [vector] = await embed([input]);
  const embedding = Buffer.from(Float32Array.from(vector).buffer).toString('base64');
  response.end(JSON.stringify({ object: 'list', data: [{ object: 'embedding', index: 0, embedding }] }));
}

const server = http.createServer(
  { keepAliveTimeout: 75_000 },
  (request, response) => void answer(request, response),
);
await once(server.listen(0, '127.0.0.1'), 'listening');
console.log(JSON.stringify({ url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` }));
