import { isMainThread } from 'node:worker_threads';
import { usableCores } from '../runtime/hosts/node-cores.js';
import { loadAddon } from '../setup/load-addon.js';

/** The number that the addon knows a tensor by. */
export type Handle = number;

/** A `torch::jit::Module`. */
export type NativeScript = { readonly opaque: unique symbol };

/** Operator calls over numbered registers, of which the inputs are the first. */
export type NativeProgram = { readonly opaque: unique symbol };

/** A constant, a register's tensor, a list, or `factor * (the product of some registers' sizes) + offset`, up to `most`. */
export type Operand =
  | { constant: unknown }
  | { register: number }
  | { items: Operand[] }
  | { registers: number[]; axes: number[]; factor: number; offset: number; most: number };

/** One operator call of a program. `frees` are the registers that nothing reads afterwards. */
export interface Instruction {
  operator: number;
  operands: Operand[];
  results: number[];
  dtypes: number[];
  frees: number[];
}

/** A parameter or a result in an operator's schema. */
export interface SchemaArgument {
  name: string;
  type: string;
  /** The schema's default value, where it has one. */
  fallback?: unknown;
}

/** An operator's schema, and the number to call it by. */
export interface ResolvedOperator {
  id: number;
  parameters: SchemaArgument[];
  returns: SchemaArgument[];
  returnsSelf: boolean;
  /** The result may share storage with the first argument. */
  returnsView: boolean;
}

/** Facts about the loaded addon and this machine. */
export interface Runtime {
  libtorch: string;
  kernels: string;
  /** The widest that may be used: `baseline`, `avx2`, `avx512` or `vnni`. */
  instructionSet: string;
  threads: number;
  cudaDevices: number;
  hasCudaBuild: boolean;
  hasNccl: boolean;
}

/** See native/distributed/backend.h. */
export interface Rendezvous {
  host: string;
  port: number;
  rank: number;
  size: number;
  servesStore: boolean;
  attempt: string;
  interface: string;
  timeoutMs: number;
}

/** What native/binding exports. */
interface Addon {
  resolve(name: string, overload: string): ResolvedOperator;
  call(id: number, ...args: unknown[]): unknown;

  fromBytes(bytes: Uint8Array, dtype: number, shape: readonly number[]): Handle;
  copyBytes(tensor: Handle, destination: Uint8Array): void;
  shape(tensor: Handle): number[];
  dtype(tensor: Handle): number;
  device(tensor: Handle): string;
  isDense(tensor: Handle): boolean;
  sharesMemory(a: Handle, b: Handle): boolean;
  sameLayout(a: Handle, b: Handle): boolean;
  detach(tensor: Handle): Handle;
  replace(tensor: Handle, replacement: Handle): void;
  release(...tensors: Handle[]): void;
  /** `watch` and `sweep` return the bytes of all watched tensors. */
  watch(tensor: Handle, owner: object): number;
  sweep(): number;
  memory(): { tensors: number; bytes: number };

  backward(tensor: Handle, gradient: Handle | null, retainGraph: boolean): void;
  grad(tensor: Handle, known: Handle | null): Handle | null;
  setGrad(tensor: Handle, gradient: Handle | null): void;
  requiresGrad(tensor: Handle): boolean;
  setRequiresGrad(tensor: Handle, required: boolean): void;
  setAutocast(device: string, enabled: boolean): void;
  setGradEnabled(enabled: boolean): boolean;

  /** A tensor that owns one of the runtime's programs, for `sparsetorch::run_section`. */
  adoptSection(entry: unknown): Handle;
  createProgram(instructions: Instruction[], outputs: number[], registers: number): NativeProgram;
  runProgram(program: NativeProgram, inputs: Handle[]): Handle[];
  startProgram(program: NativeProgram, inputs: Handle[]): Promise<Handle[]>;

  joinRanks(rendezvous: Rendezvous): void;
  allReduce(tensors: Handle[], operation: 'sum' | 'max'): void;
  broadcast(tensors: Handle[], from: number): void;

  loadScript(path: string): NativeScript;
  saveScript(module: NativeScript, path: string): void;
  describeScript(module: NativeScript): unknown;
  createScript(className: string, parent?: NativeScript, name?: string): NativeScript;
  setScriptTensor(
    module: NativeScript,
    name: string,
    tensor: Handle,
    role: 'parameter' | 'buffer' | 'other',
  ): void;
  setScriptTensors(script: NativeScript, name: string, tensors: Handle[]): void;
  setScriptTraining(module: NativeScript, training: boolean): void;
  defineScript(module: NativeScript, source: string): void;

  useOwnGenerator(): void;
  manualSeed(seed: number | bigint): void;
  rngState(): Handle;
  setRngState(state: Handle): void;
  setThreads(threads: number): void;
  runtime(): Runtime;
}

let addon: Addon | undefined;

/** libtorch counts the machine's cores, of which a container may have far fewer. */
function keepWithinQuota(loaded: Addon): void {
  const isChosen = process.env.OMP_NUM_THREADS || process.env.MKL_NUM_THREADS;
  if (!isChosen && usableCores() < loaded.runtime().threads) loaded.setThreads(usableCores());
}

/** Loads on first use, so that recipes can be read with no libtorch. */
export function native(): Addon {
  if (!addon) {
    addon = loadAddon() as Addon;
    if (isMainThread) keepWithinQuota(addon);
    else addon.useOwnGenerator();
  }
  return addon;
}

let isTuned: boolean | undefined;

/** False when SPARSETORCH_KERNELS asks for the composite ones. */
export function hasTunedKernels(): boolean {
  isTuned ??= native().runtime().kernels !== 'composite';
  return isTuned;
}
