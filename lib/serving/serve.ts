// `serve`, as both packages' commands have it.
import { once } from 'node:events';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { Pipeline } from '../runtime/pipeline.js';
import { createHandler } from '../runtime/server/handler.js';
import { DEFAULT_LIMITS } from '../runtime/server/limits.js';
import { InputError, printable } from '../runtime/support/errors.js';
import { listen } from './listen.js';

const KEY_VARIABLE = 'SPARSETORCH_API_KEY';
const FIRST_PARENT = process.ppid;
const PARENT_CHECK_MS = 250;

/** By their names in code: what each takes, means, and is by default. One whose default is a number takes a whole number. */
export const SERVE_FLAGS = {
  port: {
    value: 'number',
    help: 'the port; 0 takes any free one, and the variable PORT sets it too',
    usual: 3000,
  },
  host: { value: 'address', help: 'where to listen; 0.0.0.0 lets other machines in', usual: '127.0.0.1' },
  apiKey: {
    value: 'key',
    help: `what clients must send as a bearer token; or set ${KEY_VARIABLE}`,
    usual: undefined,
  },
  threads: {
    value: 'number',
    help: 'how many threads to use; by default one for each core',
    usual: undefined,
  },
  maxQueue: {
    value: 'number',
    help: 'how many requests may wait for a model; further ones get status 429',
    usual: 512,
  },
  maxQueueTokens: {
    value: 'number',
    help: 'how many tokens those requests may hold together',
    usual: 100_000,
  },
  maxInputs: {
    value: 'number',
    help: 'how many texts one request may hold',
    usual: DEFAULT_LIMITS.maxInputs,
  },
  maxBodyBytes: {
    value: 'number',
    help: 'how many bytes one request may have',
    usual: DEFAULT_LIMITS.maxBodyBytes,
  },
  maxImagePixels: {
    value: 'number',
    help: 'how many pixels one image may have',
    usual: DEFAULT_LIMITS.maxImagePixels,
  },
  timeoutSeconds: {
    value: 'number',
    help: 'how long a client may take to send or to read',
    usual: DEFAULT_LIMITS.timeoutSeconds,
  },
};

type FlagName = keyof typeof SERVE_FLAGS;

/** As they were typed. */
export type ServeFlags = Partial<Record<FlagName, string>> & { json?: boolean };

/** As it is typed, without its dashes. */
export const spelt = (name: string): string =>
  name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);

/** A flag's line of `--help`. */
export function helpOf(name: FlagName): string {
  const { help, usual } = SERVE_FLAGS[name];
  return usual === undefined ? help : `${help} (default: ${usual})`;
}

function numberIn<Name extends FlagName>(
  flags: ServeFlags,
  name: Name,
): number | (typeof SERVE_FLAGS)[Name]['usual'] {
  const text = flags[name];
  if (text === undefined) return SERVE_FLAGS[name].usual;
  const [least, most] = name === 'port' ? [0, 65_535] : [1, Number.MAX_SAFE_INTEGER];
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new InputError(
    `--${spelt(name)} must be a whole number from ${least}${name === 'port' ? ` to ${most}` : ''}, but is '${printable(text)}'.`,
  );
}

/** A folder's or a file's own name, unless one is given as `NAME=MODEL`. */
function namedModels(given: readonly string[], keepsName: (source: string) => boolean): Map<string, string> {
  const models = new Map<string, string>();
  for (const argument of given) {
    const [, stated, source] = /^(?:([\w.-]+)=)?(.*)$/s.exec(argument) as unknown as [
      string,
      string | undefined,
      string,
    ];
    const place = path.resolve(source.replace(/^(https?:.*?)\?.*/s, '$1'));
    const own = path.basename(place) === RUNTIME_FILES.model ? path.dirname(place) : place;
    const name = stated ?? (keepsName(source) ? source : path.basename(own, '.safetensors'));
    if (models.has(name)) {
      throw new InputError(`Two models are called '${name}'. Name one yourself, as NAME=MODEL.`);
    }
    models.set(name, source);
  }
  return models;
}

/** npx runs a command through a shell, which dies of a signal without passing it on. */
async function npxEnded(signal: AbortSignal): Promise<void> {
  const { npm_command: command, npm_lifecycle_script: script = '' } = process.env;
  if (command !== 'exec' || !/^['"]?sparsetorch/.test(script)) return new Promise(() => undefined);
  while (process.ppid === FIRST_PARENT) await sleep(PARENT_CHECK_MS, undefined, { signal });
}

async function stopSignal(): Promise<void> {
  const heard = new AbortController();
  const signals = ['SIGTERM', 'SIGINT'].map((name) => once(process, name, { signal: heard.signal }));
  await Promise.race([...signals, npxEnded(heard.signal)]);
  // A second signal then ends the process at once.
  heard.abort();
}

/** What the main package adds. */
export interface Sources {
  /** Gives a model's export. */
  locate: (source: string) => Promise<string>;
  isHubId: (source: string) => boolean;
}

/** Serves until SIGTERM or SIGINT, and then until every request is answered. */
export async function serve(given: readonly string[], flags: ServeFlags, sources?: Sources): Promise<void> {
  const port = numberIn({ port: flags.port ?? (process.env.PORT || undefined) }, 'port');
  const { host = SERVE_FLAGS.host.usual, apiKey = process.env[KEY_VARIABLE] } = flags;
  if (host === '') throw new InputError('--host is empty. Give an address, such as 127.0.0.1 or 0.0.0.0.');
  const queue = {
    threads: numberIn(flags, 'threads'),
    maxQueue: numberIn(flags, 'maxQueue'),
    maxQueueTokens: numberIn(flags, 'maxQueueTokens'),
  };
  const limits = {
    maxInputs: numberIn(flags, 'maxInputs'),
    maxBodyBytes: numberIn(flags, 'maxBodyBytes'),
    maxImagePixels: numberIn(flags, 'maxImagePixels'),
    timeoutSeconds: numberIn(flags, 'timeoutSeconds'),
  };
  const pipelines = new Map<string, Pipeline>();
  try {
    for (const [name, source] of namedModels(given, sources?.isHubId ?? (() => false))) {
      pipelines.set(
        name,
        await Pipeline.create({ modelPath: (await sources?.locate(source)) ?? source, ...queue }),
      );
    }
    const handler = createHandler(Object.fromEntries(pipelines), { apiKey, ...limits });
    const server = await listen(handler, { host, port, timeoutSeconds: limits.timeoutSeconds });
    const stopped = stopSignal();
    const models = [...pipelines].map(([name, { task, backend }]) => ({ name, task, backend }));
    for (const { name, task, backend } of models) console.error(`${printable(name)}: ${task}, ${backend}`);
    if (apiKey === undefined && !/^http:\/\/(127\.|\[::1\])/.test(server.url)) {
      console.error(
        `Anyone who can reach this port can use the models. Set ${KEY_VARIABLE} to ask for a key.`,
      );
    }
    console.error(`Listening on ${server.url}. Its routes are in ${server.url}/openapi.json`);
    if (flags.json) console.log(JSON.stringify({ url: server.url, models }));
    await stopped;
    console.error('Stopping, once the requests in progress are answered');
    await server.drain();
  } finally {
    for (const pipeline of pipelines.values()) await pipeline.close();
  }
}
