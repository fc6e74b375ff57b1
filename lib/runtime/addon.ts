// The runtime's addon, as native/runtime/addon exports it.
import { createRequire } from 'node:module';
import { InputError } from '../common/errors.js';
import { SetupError } from '../setup/locations.js';
import { builtRuntimeAddon, runtimeAddonFile } from '../setup/runtime-addon.js';
import type { Step, StepOutput } from './steps.js';

/** A matrix, at an offset in the weights file or in bytes of its own. */
export type MatrixSource = { rows: number; columns: number; dtype: string } & (
  { offset: number } | { bytes: Uint8Array }
);

/** A program for the addon to check and pack. */
export interface ProgramSource {
  steps: Step<MatrixSource>[];
  outputs: StepOutput[];
  file?: string;
}

/** The matrix that a step makes, and the kernel that a layer was given. */
export interface LoadedStep {
  isRagged: boolean;
  /** Its rows for each item, unless it is ragged. */
  area: number;
  width: number;
  isSparse?: boolean;
  workShare?: number;
}

/** A program that is ready to run. */
export interface Loaded {
  handle: unknown;
  steps: LoadedStep[];
  instructionSet: string;
}

/** Items laid end to end. `Batch` in native/runtime/pass.h says more. */
export interface NativeBatch {
  starts: Int32Array;
  ids?: Int32Array;
  types?: Int32Array;
  positions?: Int32Array;
  unpooled?: Int32Array;
  /** They must not change until the run has ended. */
  inputs: Float32Array[];
  /** Runs on one thread, and adds each step's seconds as a last result. */
  timesSteps?: boolean;
}

interface KernelSettings {
  instructionSets: string[];
  kernels: string;
}

/** `load` and `run` work off the main thread. */
export interface RuntimeAddon {
  load(source: ProgramSource & KernelSettings, threads: number): Promise<Loaded>;
  loadNow(source: ProgramSource & KernelSettings): Loaded;
  run(handle: unknown, batch: NativeBatch): Promise<Float32Array[]>;
  /** For libtorch's addon, which then runs the program on its own threads. */
  entryOf(handle: unknown): unknown;
  close(handle: unknown): void;
}

/** From the narrowest. Plain AVX-512 has no loops of its own, and gets AVX2's. */
const INSTRUCTION_SETS = ['baseline', 'dotprod', 'avx2', 'avx512', 'avxvnni', 'vnni'];
const LAYER_KERNELS = ['measured', 'dense', 'sparse'];

/** What the environment allows. The variable that narrows libtorch's kernels narrows these too. */
export function kernelSettings(): KernelSettings {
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
  return { instructionSets: INSTRUCTION_SETS.slice(0, Math.min(...limits) + 1), kernels };
}

let addon: RuntimeAddon | undefined;

/** The addon, built first if need be. */
export async function runtimeAddon(): Promise<RuntimeAddon> {
  addon ??= createRequire(import.meta.url)(await runtimeAddonFile()) as RuntimeAddon;
  return addon;
}

/** The addon, for a caller that cannot wait for a build. */
export function runtimeAddonNow(): RuntimeAddon {
  if (addon) return addon;
  const file = builtRuntimeAddon();
  if (!file) {
    throw new SetupError('The sparsetorch runtime has not been built yet. Run `npx sparsetorch setup`.');
  }
  addon = createRequire(import.meta.url)(file) as RuntimeAddon;
  return addon;
}
