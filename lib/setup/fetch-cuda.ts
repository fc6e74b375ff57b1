import fs from 'node:fs';
import path from 'node:path';
import { messageOf } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { SetupError } from '../runtime/support/errors.js';
import { LIBTORCH_FILES } from './fetch-libtorch.js';
import { CUDA_LIBTORCH_VERSION, cudaFolder, hasCuda, PLATFORM } from './locations.js';
import { say } from './run.js';
import { pipDownload, unpack } from './wheels.js';

const NCCL_BUILD_HEADERS = ['nvidia-cuda-crt==13.0.*', 'nvidia-cuda-cccl==13.0.*'];
/** NVIDIA's wheels are tagged for many versions of glibc. */
const PLATFORMS = [
  'manylinux2010',
  'manylinux2014',
  ...range(12).map((minor) => `manylinux_2_${17 + minor}`),
].map((tag) => `${tag}_x86_64`);

/** Puts PyTorch's CUDA build in the cache, with NVIDIA's libraries beside it, where it looks for them. */
export async function fetchCuda(scratch: string): Promise<void> {
  if (PLATFORM !== 'linux-x64') {
    throw new SetupError(
      `No CUDA libtorch is pinned for ${PLATFORM}. Set LIBTORCH to a folder that holds one.`,
    );
  }
  const wheels = fs.mkdtempSync(path.join(scratch, 'wheels'));
  const unpacked = fs.mkdtempSync(path.join(scratch, 'unpacked'));
  try {
    say(`Fetching libtorch ${CUDA_LIBTORCH_VERSION} and CUDA with pip (about 3 GB)`);
    const files = await pipDownload(
      [`torch==${CUDA_LIBTORCH_VERSION}`, ...NCCL_BUILD_HEADERS],
      PLATFORMS,
      wheels,
    );
    say(`Unpacking into ${cudaFolder()}`);
    for (const file of files.filter((name) => /^(torch|nvidia)/.test(path.basename(name)))) {
      await unpack(file, unpacked, LIBTORCH_FILES);
    }
    if (!hasCuda(path.join(unpacked, 'torch'))) throw new Error("pip's index has a build without CUDA");
    fs.rmSync(cudaFolder(), { recursive: true, force: true });
    fs.renameSync(unpacked, cudaFolder());
  } catch (error) {
    throw new SetupError(
      `Could not get a CUDA libtorch: ${messageOf(error)}\nThe cache is unchanged. Try again, or set LIBTORCH to an unpacked one.`,
    );
  }
}
