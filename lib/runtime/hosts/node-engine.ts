// The engine as a native addon.
import path from 'node:path';
import type { Engine, EngineBatch, EngineBytes, EngineOptions, Loaded } from '../engine/engine.js';
import { checkKnownAnswer } from '../engine/known-answer.js';
import { InputError, messageOf, SetupError } from '../support/errors.js';

/** What native/runtime/node exports. */
export interface EngineAddon extends Engine {
  loadNow(bytes: EngineBytes, options: EngineOptions): Loaded;
  runNow(batch: EngineBatch, handle: unknown): void;
  /** For libtorch's addon, which then runs the model on its own threads. */
  entryOf(handle: unknown): unknown;
}

/** From the narrowest. Plain AVX-512 has no loops of its own, and gets AVX2's. */
const INSTRUCTION_SETS = ['baseline', 'relaxed_dot', 'dotprod', 'i8mm', 'avx2', 'avx512', 'avxvnni', 'vnni'];
const LAYER_KERNELS = ['measured', 'dense', 'sparse'];

/** A variable of the environment. Deno may refuse to tell, which counts as its not being set. */
export function environmentVariable(name: string): string {
  try {
    return process.env[name] ?? '';
  } catch {
    return '';
  }
}

/** What the environment allows. The variable that narrows libtorch's kernels narrows these too. */
export function kernelSettings(): Pick<EngineOptions, 'instructionSets' | 'kernels'> {
  const libtorchLimit = { default: 'baseline', avx2: 'avxvnni' }[environmentVariable('ATEN_CPU_CAPABILITY')];
  const limits = [environmentVariable('SPARSETORCH_KERNELS'), libtorchLimit ?? '']
    .map((name) => INSTRUCTION_SETS.indexOf(name))
    .filter((index) => index >= 0);
  const kernels = environmentVariable('SPARSETORCH_LAYERS') || 'measured';
  if (!LAYER_KERNELS.includes(kernels)) {
    throw new InputError(
      `SPARSETORCH_LAYERS must be one of ${LAYER_KERNELS.join(', ')}, but is '${kernels}'.`,
    );
  }
  return { instructionSets: INSTRUCTION_SETS.slice(0, Math.min(...limits) + 1).join(), kernels };
}

/** Bundlers leave this call alone, and it takes a file of any name. */
function opened(file: string): EngineAddon {
  const module = { exports: {} };
  process.dlopen(module, path.toNamespacedPath(file));
  return Object.assign(module.exports, { backend: 'native' }) as EngineAddon;
}

let addon: EngineAddon | undefined;

/** Loads the addon and tests it, once. `find` gives its file. */
export function engineAddon(find: () => string): EngineAddon {
  if (addon) return addon;
  const file = find();
  const { instructionSets } = kernelSettings();
  try {
    const loaded = opened(file);
    checkKnownAnswer(loaded, instructionSets);
    addon = loaded;
    return addon;
  } catch (error) {
    throw new SetupError(
      `The native engine ${file} does not work here: ${messageOf(error)
        .split('\n')[0]
        .replace(/\.?\s*$/, '')}.`,
    );
  }
}
