// A repository at one commit, whose files are fetched as they are asked for.
import fs from 'node:fs';
import { completeDownload } from '../common/download.js';
import { InputError, memberOf, messageOf, warn } from '../common/errors.js';
import { isDirectory, writeAtomically } from '../common/files.js';
import { HttpError, reasonOf } from '../common/http.js';
import { type Repo, RepoCache } from './cache.js';
import { HUB_ID } from './ids.js';
import { describeFile, describeRevision } from './remote.js';
import { isHubOffline } from './settings.js';

/** The cache answers if the hub has not by then. */
const MOST_MILLISECONDS_IF_CACHED = 3000;

/** A repository's files, from the hub or from the cache alone. */
export interface HubSnapshot {
  folder: string;
  /** False if the hub was not asked, so that a missing file may exist there. */
  isOnline: boolean;
  names: string[];
  /** The file's path here; `undefined` if it is not to be had. */
  fetch(name: string): Promise<string | undefined>;
}

function cachedSnapshot(cache: RepoCache): HubSnapshot | undefined {
  const { commit } = cache;
  if (commit === undefined || !isDirectory(cache.snapshot(commit))) return undefined;
  const folder = cache.snapshot(commit);
  const names = fs.existsSync(cache.listing(commit))
    ? fs.readFileSync(cache.listing(commit), 'utf8').split('\n')
    : fs.readdirSync(folder, { recursive: true, encoding: 'utf8' });
  const fetch = (name: string): Promise<string | undefined> => {
    const file = cache.file(commit, name);
    return Promise.resolve(fs.existsSync(file) ? file : undefined);
  };
  return { folder, isOnline: false, names, fetch };
}

function explain(error: unknown, { type, name }: Repo): InputError {
  if (error instanceof InputError) return error;
  if (memberOf(error, 'syscall') !== undefined) {
    return new InputError(
      `Cannot write to the hub's cache: ${messageOf(error)}. Free some space, or set HF_HOME.`,
    );
  }
  const subject = `'${name}' is no folder here, and`;
  const status = error instanceof HttpError ? error.status : undefined;
  if (status === 401 || status === 403) {
    return new InputError(
      `${subject} the hub refused it (${status}). Check the name; for a private or gated ${type}, set HF_TOKEN.`,
    );
  }
  if (status === 404) return new InputError(`${subject} the hub has no such ${type} (404). Check the name.`);
  return new InputError(
    `${subject} ${outageOf(error)}. Try again later, or set HF_TOKEN, HF_ENDPOINT or HTTPS_PROXY.`,
  );
}

function outageOf(error: unknown): string {
  if (error instanceof HttpError && [401, 403].includes(error.status)) {
    return `the hub refuses the request (${error.status})`;
  }
  const isLimited = error instanceof HttpError && error.status === 429;
  return isLimited ? 'the hub is limiting requests (429)' : `the hub cannot be reached (${reasonOf(error)})`;
}

async function onlineSnapshot(
  repo: Repo,
  cache: RepoCache,
  deadline: AbortSignal | undefined,
): Promise<HubSnapshot> {
  const { commit, listing } = await describeRevision(repo, deadline);
  const names = [...(listing?.keys() ?? [])];
  // Refuses a name that leaves the folder.
  for (const name of names) cache.file(commit, name);
  if (repo.type === 'dataset' && !fs.existsSync(cache.listing(commit))) {
    writeAtomically(cache.listing(commit), (draft) => fs.writeFileSync(draft, names.join('\n')));
  }
  const download = async (name: string): Promise<string | undefined> => {
    const file = cache.file(commit, name);
    if (fs.existsSync(file)) return file;
    if (listing && !listing.has(name)) return undefined;
    const remote = await describeFile(repo, commit, name);
    if (!remote && listing) {
      throw new InputError(`'${repo.name}' lists ${name}, but the hub does not have it.`);
    }
    if (!remote) return undefined;
    const size = listing?.get(name) ?? remote.size;
    await cache.store(file, remote.hash, (draft) => completeDownload({ ...remote, size }, draft));
    return file;
  };
  const fetch = async (name: string): Promise<string | undefined> => {
    try {
      const file = await download(name);
      if (file) cache.remember(commit);
      return file;
    } catch (error) {
      throw explain(error, repo);
    }
  };
  return { folder: cache.snapshot(commit), isOnline: true, names, fetch };
}

/** The error for something that only the hub could give, while it is not being asked. */
export function notCached(what: string): InputError {
  const remedy = isHubOffline() ? 'unset HF_HUB_OFFLINE to download it' : 'try again when the hub answers';
  return new InputError(`${what} is not in the hub's cache. Check the path, or ${remedy}.`);
}

/** The repository as the hub has it now; or as the cache does, when the hub is off or cannot be reached. */
export async function openSnapshot(repo: Repo): Promise<HubSnapshot> {
  if (!HUB_ID.test(repo.name)) {
    throw new InputError(
      `'${repo.name}' is no folder here, and no hub id either. Check the path or the name.`,
    );
  }
  const cache = new RepoCache(repo);
  const cached = cachedSnapshot(cache);
  if (isHubOffline()) {
    if (cached) return cached;
    throw notCached(`'${repo.name}' is no folder here, and`);
  }
  try {
    return await onlineSnapshot(repo, cache, cached && AbortSignal.timeout(MOST_MILLISECONDS_IF_CACHED));
  } catch (error) {
    if (!cached || (error instanceof HttpError && error.status === 404)) throw explain(error, repo);
    warn(`${outageOf(error)}, so the cached '${repo.name}' is used.`);
    return cached;
  }
}
