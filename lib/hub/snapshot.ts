// The Hugging Face Hub, through the cache that its Python tools use too.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { InputError, messageOf, warn } from '../common/errors.js';
import { isDirectory, writeAtomically } from '../common/files.js';
import { present } from '../common/objects.js';
import { Progress } from '../common/progress.js';
import { TOKENIZER_FILES } from '../formats/tokenizer-files.js';

/** A repository on the hub. */
export interface Repo {
  type: 'model' | 'dataset';
  name: string;
  revision?: string;
}

const RETRIES = 4;
const MOST_SECONDS_TO_WAIT = 60;

/** `name` or `owner/name`, unless that is a path here, or starts as one. */
export function isHubId(source: string): boolean {
  return (
    /^\w[\w.-]*(\/\w[\w.-]*)?$/.test(source) &&
    !/\.(pth?|bin|safetensors|onnx|json)$/.test(source) &&
    !fs.existsSync(source.split('/')[0])
  );
}

function homeFolder(): string {
  const { HF_HOME, XDG_CACHE_HOME } = process.env;
  return HF_HOME || path.join(XDG_CACHE_HOME || path.join(os.homedir(), '.cache'), 'huggingface');
}

function cacheOf({ type, name, revision = 'main' }: Repo): { snapshots: string; ref: string } {
  const folder = path.join(
    process.env.HF_HUB_CACHE || path.join(homeFolder(), 'hub'),
    [`${type}s`, ...name.split('/')].join('--'),
  );
  return { snapshots: path.join(folder, 'snapshots'), ref: path.join(folder, 'refs', revision) };
}

function cachedSnapshot(repo: Repo): string | undefined {
  const { snapshots, ref } = cacheOf(repo);
  const folder = fs.existsSync(ref) ? path.join(snapshots, fs.readFileSync(ref, 'utf8').trim()) : undefined;
  return folder && isDirectory(folder) ? folder : undefined;
}

/** Waits and tries again while the server is busy. */
const patientFetch: typeof fetch = async (url, init) => {
  for (let attempt = 0; ; attempt++) {
    const response = await fetch(url, init);
    if (attempt === RETRIES || (response.status !== 429 && response.status < 500)) return response;
    await response.body?.cancel();
    const asked = Number(response.headers.get('retry-after') ?? NaN);
    await sleep(1000 * Math.min(MOST_SECONDS_TO_WAIT, Number.isNaN(asked) ? 2 ** attempt : asked));
  }
};

async function saveBlob(blob: Blob, file: string, size: number): Promise<void> {
  const draft = `${file}.${process.pid}.incomplete`;
  const progress = size > 5e6 ? new Progress(path.basename(file), size) : undefined;
  let received = 0;
  const counted = async function* (chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    for await (const chunk of chunks) {
      received += chunk.length;
      progress?.update(received);
      yield chunk;
    }
  };
  fs.mkdirSync(path.dirname(file), { recursive: true });
  try {
    await pipeline(counted(blob.stream()), fs.createWriteStream(draft));
    if (received !== size) throw new Error('the sizes differ');
    fs.renameSync(draft, file);
  } catch (error) {
    fs.rmSync(draft, { force: true });
    throw new InputError(
      `The download of ${path.basename(file)} stopped after ${received} of ${size} bytes (${messageOf(error)}). Run the command again.`,
    );
  } finally {
    progress?.stop();
  }
}

async function download(repo: Repo, choose: (paths: string[]) => string[]): Promise<string> {
  const hub = await import('@huggingface/hub');
  const tokenFile = path.join(homeFolder(), 'token');
  const token =
    process.env.HF_TOKEN ||
    (fs.existsSync(tokenFile) ? fs.readFileSync(tokenFile, 'utf8').trim() : undefined);
  // In a header of our own, because the library refuses the tokens of private mirrors.
  const authorized: typeof fetch = (url, init) => {
    const headers = new Headers(init?.headers);
    if (token && new URL(url instanceof Request ? url.url : url).origin === new URL(access.hubUrl).origin) {
      headers.set('Authorization', `Bearer ${token}`);
    }
    return patientFetch(url, { ...init, headers });
  };
  const access = {
    hubUrl: (process.env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, ''),
    fetch: authorized,
  };
  const describe = repo.type === 'model' ? hub.modelInfo : hub.datasetInfo;
  const { sha } = (await (describe as typeof hub.modelInfo)({
    name: repo.name,
    revision: repo.revision ?? 'main',
    additionalFields: ['sha'],
    ...access,
  })) as { sha: string };
  if (!/^[\da-f]{40}$/.test(sha)) {
    throw new InputError(`The hub gave no commit for '${repo.name}'. Check HF_ENDPOINT.`);
  }

  const at = { repo: { type: repo.type, name: repo.name }, revision: sha, ...access };
  const sizes = new Map<string, number>();
  for await (const entry of hub.listFiles({ ...at, recursive: true })) {
    if (entry.type === 'file') sizes.set(entry.path, entry.size);
  }
  const { snapshots, ref } = cacheOf(repo);
  const folder = path.join(snapshots, sha);
  for (const name of choose([...sizes.keys()])) {
    if (path.isAbsolute(name) || name.split(/[\\/]/).includes('..')) {
      throw new InputError(`'${repo.name}' lists a file outside its folder: ${name}.`);
    }
    if (fs.existsSync(path.join(folder, name))) continue;
    const blob = await hub.downloadFile({ ...at, path: name });
    if (!blob) throw new InputError(`'${repo.name}' lists ${name}, but the hub does not have it.`);
    await saveBlob(blob, path.join(folder, name), present(sizes.get(name)));
  }
  fs.mkdirSync(folder, { recursive: true });
  // Last, so that offline mode never finds half a model.
  writeAtomically(ref, (draft) => fs.writeFileSync(draft, sha));
  return folder;
}

/** The folder with the chosen files of a repository, downloaded unless they are cached. */
export async function fetchSnapshot(repo: Repo, choose: (paths: string[]) => string[]): Promise<string> {
  const subject = `'${repo.name}' is no folder here, and`;
  if (!/^\w[\w.-]*(\/\w[\w.-]*)?$/.test(repo.name)) throw new InputError(`${subject} no hub id either.`);
  const cached = cachedSnapshot(repo);
  if (
    ['HF_HUB_OFFLINE', 'TRANSFORMERS_OFFLINE'].some((name) =>
      /^(1|true|yes|on)$/i.test(process.env[name] ?? ''),
    )
  ) {
    if (cached) return cached;
    throw new InputError(
      `${subject} is not in the hub's cache. Check the path, or unset HF_HUB_OFFLINE to download it.`,
    );
  }
  try {
    return await download(repo, choose);
  } catch (error) {
    if (error instanceof InputError) throw error;
    const status = (error as { statusCode?: number }).statusCode;
    if (status === 401 || status === 403) {
      throw new InputError(
        `${subject} the hub refused it (${status}). Check the name; for a private or gated ${repo.type}, set HF_TOKEN.`,
      );
    }
    if (status === 404) {
      throw new InputError(`${subject} the hub has no such ${repo.type} (404). Check the name.`);
    }
    const reason =
      status === 429
        ? 'the hub is limiting requests (429)'
        : `the hub cannot be reached (${messageOf(error)})`;
    if (!cached) {
      throw new InputError(`${subject} ${reason}. Try again later, or set HF_TOKEN or HF_ENDPOINT.`);
    }
    warn(`${reason}, so the cached '${repo.name}' is used.`);
    return cached;
  }
}

/** Downloads a model's config, tokenizer and weights from the hub, and returns their folder. */
export function downloadModel(name: string): Promise<string> {
  return fetchSnapshot({ type: 'model', name }, (paths) => {
    const forms = [
      /^model(-\d+-of-\d+)?\.safetensors(\.index\.json)?$/,
      /^pytorch_model(-\d+-of-\d+)?\.bin(\.index\.json)?$/,
    ];
    const weights = forms
      .map((form) => paths.filter((file) => form.test(file)))
      .find((files) => files.length > 0);
    if (!weights) throw new InputError(`'${name}' has no model.safetensors or pytorch_model.bin.`);
    const others = [
      'config.json',
      'generation_config.json',
      'recipe.yaml',
      'sparsetorch.json',
      ...TOKENIZER_FILES,
    ];
    return [...paths.filter((file) => others.includes(file)), ...weights];
  });
}
