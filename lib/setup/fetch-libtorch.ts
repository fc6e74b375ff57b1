import fs from 'node:fs';
import path from 'node:path';
import { checkSha256, completeDownload } from '../common/download.js';
import { reasonOf, request } from '../common/http.js';
import { SetupError } from '../runtime/support/errors.js';
import { cachedLibtorchFolder, cacheFolder, holdsLibtorch, LIBTORCH_VERSION, PLATFORM } from './locations.js';
import { say } from './run.js';
import { pipDownload, PYTHON_VERSION, unpack } from './wheels.js';

/** PyTorch's wheel holds a whole libtorch. */
interface Wheel {
  version: string;
  platform: string;
  sha256?: string;
}

const OFFICIAL_SITE = 'https://download.pytorch.org/whl/cpu';

const WHEELS: Partial<Record<string, Wheel>> = {
  'linux-x64': {
    version: `${LIBTORCH_VERSION}+cpu`,
    platform: 'manylinux_2_28_x86_64',
    sha256: '6746dbcbeb526eb61330b76b41ff1b4eb848951103a892eeb080dfa2b264667b',
  },
  'linux-arm64': { version: `${LIBTORCH_VERSION}+cpu`, platform: 'manylinux_2_28_aarch64' },
  'darwin-arm64': { version: LIBTORCH_VERSION, platform: 'macosx_14_0_arm64' },
};
/** Headers and libraries, less Python's bindings and PyTorch's test libraries. */
export const LIBTORCH_FILES =
  /^nvidia\/|^torch\/(include\/|lib\/(?!.*(python|test|backend_with|aoti_custom)))/;

function downloadSite(): string {
  return (process.env.SPARSETORCH_LIBTORCH_MIRROR || OFFICIAL_SITE).replace(/\/+$/, '');
}

/** pip checks the file against its index's checksum. */
async function downloadWithPip(wheel: Wheel, folder: string, index?: string): Promise<string> {
  say(
    `Fetching libtorch ${LIBTORCH_VERSION} with pip${index ? ` from ${new URL(index).host}` : ''} (about 190 MB)`,
  );
  const where = index ? ['--extra-index-url', index] : [];
  const [file] = await pipDownload(
    [...where, '--no-deps', `torch==${wheel.version}`],
    [wheel.platform],
    folder,
  );
  if (wheel.sha256) await checkSha256(file, wheel.sha256);
  return file;
}

/** For a platform with no pinned checksum: the one in the site's index, which is what pip would trust. */
async function listedChecksum(name: string): Promise<string> {
  const answer = await request(`${downloadSite()}/torch/`);
  const page = (await answer.text()).replace(/%2B/gi, '+');
  const listed = /^#sha256=([\da-f]{64})/.exec(page.split(name).find((after) => after.startsWith('#')) ?? '');
  if (answer.ok && listed) return listed[1];
  throw new Error(`the site lists no checksum for ${name}; set SPARSETORCH_LIBTORCH_SHA256`);
}

async function downloadDirectly(wheel: Wheel, folder: string): Promise<string> {
  const python = `cp${PYTHON_VERSION.replace('.', '')}`;
  const name = `torch-${wheel.version}-${python}-${python}-${wheel.platform}.whl`;
  const sha256 = wheel.sha256 ?? (await listedChecksum(name));
  say(`Downloading libtorch ${LIBTORCH_VERSION} from ${new URL(downloadSite()).host}`);
  // Outside the scratch folder, so that the next set-up resumes it.
  const draft = path.join(cacheFolder(), `${name}.incomplete`);
  await completeDownload({ url: `${downloadSite()}/${encodeURIComponent(name)}`, name, sha256 }, draft);
  fs.renameSync(draft, path.join(folder, name));
  return path.join(folder, name);
}

/** In the order that they are tried. PyPI itself has no CPU build for Linux. */
const WAYS: Record<string, (wheel: Wheel, folder: string) => Promise<string>> = {
  pip: downloadWithPip,
  "pip with PyTorch's index": (wheel, folder) => downloadWithPip(wheel, folder, downloadSite()),
  download: downloadDirectly,
};

/** Puts the pinned libtorch in the cache. It is assembled in `scratch` and appears in one rename. */
export async function fetchLibtorch(scratch: string): Promise<void> {
  const pinned = WHEELS[PLATFORM];
  if (!pinned) {
    throw new SetupError(`No libtorch is pinned for ${PLATFORM}. Set LIBTORCH to a folder that holds one.`);
  }
  const wheel = { ...pinned, sha256: process.env.SPARSETORCH_LIBTORCH_SHA256 || pinned.sha256 };
  const failures: string[] = [];
  for (const [way, download] of Object.entries(WAYS)) {
    const folder = fs.mkdtempSync(path.join(scratch, 'wheel'));
    try {
      const file = await download(wheel, folder);

      say(`Unpacking into ${cachedLibtorchFolder()}`);
      await unpack(file, folder, LIBTORCH_FILES);
      if (!holdsLibtorch(path.join(folder, 'torch'))) throw new Error('the file holds no libtorch');
      fs.rmSync(cachedLibtorchFolder(), { recursive: true, force: true });
      fs.renameSync(path.join(folder, 'torch'), cachedLibtorchFolder());
      return;
    } catch (error) {
      failures.push(`  ${way}: ${reasonOf(error)}`);
    }
  }
  throw new SetupError(
    `Could not get libtorch ${LIBTORCH_VERSION}.\n${failures.join('\n')}\nThe cache is unchanged. Try again, ` +
      'set SPARSETORCH_LIBTORCH_MIRROR to a copy of the download site, or set LIBTORCH to an unpacked libtorch.',
  );
}
