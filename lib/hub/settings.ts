// The environment variables that huggingface_hub reads, with its defaults.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { readText } from '../common/files.js';

function pathIn(...names: string[]): string | undefined {
  const value = names.map((name) => process.env[name]).find(Boolean);
  return value?.replace(/^~(?=$|\/)/, () => os.homedir());
}

const isOn = (name: string): boolean => /^(1|true|yes|on)$/i.test(process.env[name] ?? '');

function homeFolder(): string {
  const caches = pathIn('XDG_CACHE_HOME') ?? path.join(os.homedir(), '.cache');
  return pathIn('HF_HOME') ?? path.join(caches, 'huggingface');
}

/** The folder that holds every downloaded repository. */
export function hubCacheFolder(): string {
  return path.resolve(pathIn('HF_HUB_CACHE', 'HUGGINGFACE_HUB_CACHE') ?? path.join(homeFolder(), 'hub'));
}

/** The hub's address, with no slash at its end. */
export function hubEndpoint(): string {
  return (process.env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
}

/** The user's access token, if there is one. */
export function hubToken(): string | undefined {
  if (isOn('HF_HUB_DISABLE_IMPLICIT_TOKEN')) return undefined;
  const given = process.env.HF_TOKEN || process.env.HUGGING_FACE_HUB_TOKEN;
  if (given) return given.trim();
  const file = pathIn('HF_TOKEN_PATH') ?? path.join(homeFolder(), 'token');
  return fs.existsSync(file) ? readText(file, 'token file').trim() : undefined;
}

/** True if the user has asked for no requests. */
export function isHubOffline(): boolean {
  return ['HF_HUB_OFFLINE', 'TRANSFORMERS_OFFLINE'].some(isOn);
}
