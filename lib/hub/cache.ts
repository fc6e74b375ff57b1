// One repository's folder in the cache, laid out as huggingface_hub does, so that each finds the other's files.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { writeAtomically } from '../common/files.js';
import { acquireLock } from '../common/lock.js';
import { hubCacheFolder } from './settings.js';

/** A repository on the hub. */
export interface Repo {
  type: 'model' | 'dataset';
  name: string;
  revision?: string;
}

/** Contents are in `blobs/HASH`, `snapshots/COMMIT/NAME` links to them, and `refs/REVISION` holds a commit. */
export class RepoCache {
  private readonly folder: string;
  private readonly ref: string;

  constructor(private readonly repo: Repo) {
    this.folder = path.join(hubCacheFolder(), [`${repo.type}s`, ...repo.name.split('/')].join('--'));
    this.ref = path.join(this.folder, 'refs', repo.revision ?? 'main');
  }

  private get remembered(): string | undefined {
    return fs.existsSync(this.ref) ? fs.readFileSync(this.ref, 'utf8').trim() : undefined;
  }

  /** The commit that the revision last meant. A download by a commit leaves no `refs/main`, and then the latest stands for it. */
  get commit(): string | undefined {
    const { revision } = this.repo;
    if (revision !== undefined) {
      return this.remembered ?? (/^[\da-f]{40}$/.test(revision) ? revision : undefined);
    }
    const snapshots = this.snapshot('');
    const timeOf = (name: string): number => fs.statSync(this.snapshot(name)).mtimeMs;
    const commits = fs.existsSync(snapshots) ? fs.readdirSync(snapshots) : [];
    return this.remembered ?? commits.sort((a, b) => timeOf(b) - timeOf(a)).at(0);
  }

  remember(commit: string): void {
    if (this.remembered !== commit && commit !== this.repo.revision) {
      writeAtomically(this.ref, (draft) => fs.writeFileSync(draft, commit));
    }
  }

  snapshot(commit: string): string {
    return path.join(this.folder, 'snapshots', commit);
  }

  file(commit: string, name: string): string {
    if (path.isAbsolute(name) || name.split(/[\\/]/).includes('..')) {
      throw new InputError(`'${this.repo.name}' lists a file outside its folder: ${name}.`);
    }
    return path.join(this.snapshot(commit), name);
  }

  /** The names of all a commit's files, so that offline a part of a dataset is never taken for the whole. */
  listing(commit: string): string {
    return path.join(this.folder, '.listings', commit);
  }

  /** Stores a file, unless its contents are here already. `complete` finishes the draft that it is given. */
  async store(
    file: string,
    hash: string | undefined,
    complete: (draft: string) => Promise<void>,
  ): Promise<void> {
    const key = hash ?? createHash('sha1').update(path.relative(this.folder, file)).digest('hex');
    const blob = path.join(this.folder, 'blobs', key);
    // Python locks in another way, so the two never share a draft.
    const draft = `${blob}.sparsetorch.incomplete`;
    const unlock = await acquireLock(
      path.join(hubCacheFolder(), '.locks', path.basename(this.folder), `${key}.sparsetorch`),
    );
    try {
      if (fs.existsSync(file)) return;
      if (!fs.existsSync(blob)) {
        await complete(draft);
        fs.renameSync(draft, blob);
      }
      link(blob, file);
    } finally {
      await unlock();
    }
  }
}

function link(blob: string, file: string): void {
  writeAtomically(file, (draft) => {
    try {
      fs.symlinkSync(path.relative(path.dirname(file), blob), draft);
    } catch {
      // Some file systems have no links.
      fs.copyFileSync(blob, draft);
    }
  });
}
