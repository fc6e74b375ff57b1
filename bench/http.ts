// A server in a process of its own on the loopback address, and a light client for its embeddings.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import { createInterface } from 'node:readline';
import { text as textOf } from 'node:stream/consumers';

/** What a request came to. */
export interface Answer {
  status: number;
  vectors: Float32Array[];
}

/** One that is running. */
export interface Server {
  pid: number;
  port: number;
  post(body: string): Promise<Answer>;
  /** In base64, as OpenAI's client asks. */
  embed(input: string | string[]): Promise<Answer>;
  stop(): void;
}

async function answerOf(response: http.IncomingMessage): Promise<Answer> {
  const { data = [] } = JSON.parse(await textOf(response)) as { data?: { embedding: string }[] };
  const vectors = data.map(
    ({ embedding }) => new Float32Array(new Uint8Array(Buffer.from(embedding, 'base64')).buffer),
  );
  return { status: response.statusCode ?? 0, vectors };
}

/** Its first line of output must be JSON with its `url`. */
export async function startServer(args: string[]): Promise<Server> {
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const [line] = (await once(createInterface(child.stdout), 'line')) as [string];
  const port = Number(new URL((JSON.parse(line) as { url: string }).url).port);
  const agent = new http.Agent({ keepAlive: true, maxFreeSockets: 2048 });
  const options = { host: '127.0.0.1', port, path: '/v1/embeddings', method: 'POST', agent };
  const post = (body: string): Promise<Answer> =>
    new Promise((resolve, reject) => {
      http
        .request(options, (response) => resolve(answerOf(response)))
        .on('error', reject)
        .end(body);
    });
  return {
    pid: child.pid ?? 0,
    port,
    post,
    embed: (input) => post(JSON.stringify({ input, model: 'any', encoding_format: 'base64' })),
    stop() {
      agent.destroy();
      child.kill();
    },
  };
}
