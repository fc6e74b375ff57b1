// Zig, whose C++ compiler builds the engine for every platform. Its makers publish it as a wheel.
import fs from 'node:fs';
import path from 'node:path';
import { checkSha256 } from '../common/download.js';
import { messageOf } from '../common/errors.js';
import { SetupError } from '../runtime/support/errors.js';
import { cacheFolder, PLATFORM, ZIG_VERSION } from './locations.js';
import { say } from './run.js';
import { pipDownload, unpack } from './wheels.js';

const WHEELS: Partial<Record<string, { platform: string; sha256: string }>> = {
  'linux-x64': {
    platform: 'manylinux2010_x86_64',
    sha256: '806316453d1ede7174ed3fefb8e5348154629089c3bb5fe812dfd0e172fac130',
  },
  'linux-arm64': {
    platform: 'manylinux2014_aarch64',
    sha256: 'edc0aa60ec964a4cf462d40f68d7de242ddf37fd9a80f2afaee6397059463230',
  },
  'darwin-x64': {
    platform: 'macosx_12_0_x86_64',
    sha256: '47af4f85e3e59bd672126cc026d3a01b516cad24b9a9ea075abfe8532f4c6bc1',
  },
  'darwin-arm64': {
    platform: 'macosx_12_0_arm64',
    sha256: 'acae2a9ce67ed249ad68d42c21bc73b5f9d51a33ba5ea42f609f78683e8d9bb7',
  },
};

async function fetchInto(folder: string): Promise<void> {
  const wheel = WHEELS[PLATFORM];
  if (!wheel) throw new Error(`none is pinned for ${PLATFORM}`);
  say(`Fetching Zig ${ZIG_VERSION} with pip, to build the engine (about 95 MB)`);
  fs.mkdirSync(cacheFolder(), { recursive: true });
  const scratch = fs.mkdtempSync(`${folder}-`);
  try {
    const [file] = await pipDownload(['--no-deps', `ziglang==${ZIG_VERSION}`], [wheel.platform], scratch);
    await checkSha256(file, wheel.sha256);
    await unpack(file, scratch, /^ziglang\//);
    fs.chmodSync(path.join(scratch, 'ziglang/zig'), 0o755);
    // Another process may have been quicker.
    if (!fs.existsSync(folder)) fs.renameSync(path.join(scratch, 'ziglang'), folder);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

let fetching: Promise<void> | undefined;

/** `ZIG`, or else the cache's, which is fetched if need be. */
export async function zigCommand(): Promise<string> {
  if (process.env.ZIG) return process.env.ZIG;
  const folder = path.join(cacheFolder(), `zig-${ZIG_VERSION}-${PLATFORM}`);
  try {
    if (!fs.existsSync(folder)) fetching ??= fetchInto(folder);
    await fetching;
  } catch (error) {
    fetching = undefined;
    throw new SetupError(
      `Could not get Zig ${ZIG_VERSION}: ${messageOf(error)}. Install pip, or set ZIG to that version's \`zig\`.`,
    );
  }
  return path.join(folder, 'zig');
}
