// The requests that a hub answers. They are those of huggingface_hub, so its mirrors work too.
import { z } from 'zod';
import type { Download } from '../common/download.js';
import { HttpError, request } from '../common/http.js';
import { parseJson } from '../common/objects.js';
import type { Repo } from './cache.js';
import { hubEndpoint, hubToken } from './settings.js';

const COMMIT = /^[\da-f]{40}$/;
const CONTENT_HASH = /^[\da-f]{32,64}$/;

const REVISION = z.object({
  sha: z.string().regex(COMMIT),
  siblings: z.array(z.object({ rfilename: z.string() })).nullish(),
});
const TREE_PAGE = z.array(z.object({ type: z.string(), path: z.string(), size: z.number().nullish() }));

/** The files of a commit, each with its size if the hub told it. */
export type Listing = Map<string, number | undefined>;

/** A file on the hub. */
export interface RemoteFile extends Download {
  /** What the cache calls its contents. */
  hash?: string;
  commit?: string;
}

function apiAddress({ type, name }: Repo, rest: string): string {
  return `${hubEndpoint()}/api/${type}s/${name}/${rest}`;
}

async function askApi<Value>(
  url: string,
  schema: z.ZodType<Value>,
  deadline?: AbortSignal,
): Promise<{ value: Value; next?: string }> {
  const token = new URL(url).origin === new URL(hubEndpoint()).origin ? hubToken() : undefined;
  const answer = await request(url, { token, deadline });
  const text = await answer.text();
  if (!answer.ok) throw new HttpError(answer.status, url);
  const parsed = schema.safeParse(/^\s*[[{]/.test(text) ? parseJson(text) : text);
  if (!parsed.success) throw new Error(`${hubEndpoint()} does not answer as a hub does`);
  const next = /<([^>]+)>;\s*rel="next"/.exec(answer.headers.get('link') ?? '')?.[1];
  return { value: parsed.data, next: next && new URL(next, url).href };
}

async function listTree(repo: Repo, commit: string): Promise<Listing> {
  const listing: Listing = new Map();
  let url: string | undefined = apiAddress(repo, `tree/${commit}?recursive=true`);
  while (url) {
    const page: { value: z.infer<typeof TREE_PAGE>; next?: string } = await askApi(url, TREE_PAGE);
    for (const entry of page.value) {
      if (entry.type === 'file') listing.set(entry.path, entry.size ?? undefined);
    }
    url = page.next;
  }
  return listing;
}

/** A file's size and hash; `undefined` if the hub has no such file. */
export async function describeFile(
  repo: Repo,
  revision: string,
  name: string,
  deadline?: AbortSignal,
): Promise<RemoteFile | undefined> {
  const prefix = repo.type === 'dataset' ? 'datasets/' : '';
  const quoted = name.split('/').map(encodeURIComponent).join('/');
  const url = `${hubEndpoint()}/${prefix}${repo.name}/resolve/${encodeURIComponent(revision)}/${quoted}`;
  const token = hubToken();
  // A large file redirects to a store whose headers are not the hub's.
  const { status, ok, headers } = await request(url, {
    method: 'HEAD',
    headers: { 'accept-encoding': 'identity' },
    token,
    staysAtOrigin: true,
    deadline,
  });
  if (status === 404) return undefined;
  if (status >= 400) throw new HttpError(status, name);
  const hashIn = (header: string): string | undefined =>
    CONTENT_HASH.exec(headers.get(header)?.replace(/^W\/|"/g, '') ?? '')?.[0];
  const linked = hashIn('x-linked-etag');
  const size = headers.get('x-linked-size') ?? (ok ? headers.get('content-length') : null);
  return {
    url,
    name,
    token,
    size: size === null ? undefined : Number(size),
    hash: linked ?? (ok ? hashIn('etag') : undefined),
    sha256: linked?.length === 64 ? linked : undefined,
    commit: COMMIT.exec(headers.get('x-repo-commit') ?? '')?.[0],
  };
}

/** The commit that a revision means now, with its files. A mirror that only serves a model's files gives no listing. */
export async function describeRevision(
  repo: Repo,
  deadline?: AbortSignal,
): Promise<{ commit: string; listing?: Listing }> {
  const revision = repo.revision ?? 'main';
  try {
    const { value } = await askApi(
      apiAddress(repo, `revision/${encodeURIComponent(revision)}`),
      REVISION,
      deadline,
    );
    const listing = value.siblings
      ? new Map(value.siblings.map(({ rfilename }) => [rfilename, undefined]))
      : await listTree(repo, value.sha);
    return { commit: value.sha, listing };
  } catch (error) {
    const mayLackApi = error instanceof HttpError && [400, 403, 404, 405, 501].includes(error.status);
    const config =
      mayLackApi && repo.type === 'model'
        ? await describeFile(repo, revision, 'config.json', deadline)
        : undefined;
    if (!config?.commit) throw error;
    return { commit: config.commit };
  }
}
