// The engine as a native addon.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Engine, EngineBytes, EngineOptions, Loaded } from '../engine/engine.js';
import { InputError, messageOf, SetupError } from '../support/errors.js';
import { fallbacks } from './fallbacks.js';

/** What native/runtime/node exports. */
export interface EngineAddon extends Engine {
  loadNow(bytes: EngineBytes, options: EngineOptions): Loaded;
  /** For libtorch's addon, which then runs the model on its own threads. */
  entryOf(handle: unknown): unknown;
}

/** From the narrowest. Plain AVX-512 has no loops of its own, and gets AVX2's. */
const INSTRUCTION_SETS = ['baseline', 'dotprod', 'avx2', 'avx512', 'avxvnni', 'vnni'];
const LAYER_KERNELS = ['measured', 'dense', 'sparse'];

/** What the environment allows. The variable that narrows libtorch's kernels narrows these too. */
export function kernelSettings(): Pick<EngineOptions, 'instructionSets' | 'kernels'> {
  const { SPARSETORCH_KERNELS: own = '', ATEN_CPU_CAPABILITY: capability = '' } = process.env;
  const limits = [own, { default: 'baseline', avx2: 'avxvnni' }[capability] ?? '']
    .map((name) => INSTRUCTION_SETS.indexOf(name))
    .filter((index) => index >= 0);
  const kernels = process.env.SPARSETORCH_LAYERS || 'measured';
  if (!LAYER_KERNELS.includes(kernels)) {
    throw new InputError(
      `SPARSETORCH_LAYERS must be one of ${LAYER_KERNELS.join(', ')}, but is '${kernels}'.`,
    );
  }
  return { instructionSets: INSTRUCTION_SETS.slice(0, Math.min(...limits) + 1).join(), kernels };
}

/** In the runtime's own package, which is one script with the binaries beside it. */
function carriedFile(): string {
  const platform = `${process.platform}-${process.arch}`;
  const file = fileURLToPath(new URL(`prebuilds/${platform}.node`, import.meta.url));
  if (fs.existsSync(file)) return file;
  throw new SetupError(
    `This copy of sparsetorch-runtime has no engine for ${platform} (${file}). Run \`npm run pack:runtime\` on this platform, and install that tarball.`,
  );
}

let addon: EngineAddon | undefined;

/** Loads the addon once. `find` gives its file. */
export function engineAddon(find: () => string): EngineAddon {
  if (addon) return addon;
  const file = find();
  try {
    addon = createRequire(import.meta.url)(file) as EngineAddon;
    return addon;
  } catch (error) {
    throw new SetupError(
      `The engine ${file} does not load here: ${messageOf(error)}. Pack the package on a system like this one, or an older one.`,
    );
  }
}

/** The addon, built first where the package can do that. */
export async function nodeEngine(): Promise<Engine> {
  if (addon) return addon;
  const file = (await fallbacks.engineFile?.()) ?? carriedFile();
  return engineAddon(() => file);
}
