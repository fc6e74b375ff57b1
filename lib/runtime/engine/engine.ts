// The engine as a host offers it. native/runtime/engine.h says what each call does.
import type { Resampling } from '../images/pixels.js';
import { describeValue, InputError } from '../support/errors.js';

/** Which form of the engine runs a model. */
export type Backend = 'native' | 'wasm';

/** Refuses anything but a backend or nothing. `what` starts the message. */
export function checkBackend(what: string, value: unknown): asserts value is Backend | undefined {
  if (value === undefined || value === 'native' || value === 'wasm') return;
  throw new InputError(`${what} must be 'native' or 'wasm', but got ${describeValue(value)}.`);
}

/** A model's file: these pieces laid end to end, and then perhaps a file on disk from an offset on. */
export interface EngineBytes {
  pieces: Uint8Array[];
  file?: { path: string; offset: number };
}

/** How to load a model. */
export interface EngineOptions {
  threads: number;
  /** With commas between them. */
  instructionSets: string;
  kernels: string;
  skipsChecksum: boolean;
  /** The key of the metadata that holds the program, if not `program`. */
  program?: string;
}

/** The matrix that a step makes. */
export interface LoadedStep {
  isRagged: boolean;
  /** Its rows for each item, unless it is ragged. */
  area: number;
  width: number;
  /** The share of a dense layer's products that it computes. */
  workShare: number;
}

/** What the engine says of a model that it has loaded. */
export interface EngineDescription {
  checksum: string;
  instructionSet: string;
  /** Of all layers' packed weights, which a token's time grows with. */
  layerBytes: number;
  /** How many of an item's rows the average weight is multiplied by. A token is one row. */
  rowsPerItem: number;
  steps: LoadedStep[];
  /** The positions of the steps that it gives. */
  outputs: number[];
}

/** A model that is ready to run. */
export interface Loaded {
  handle: unknown;
  /** An `EngineDescription`, as JSON. */
  description: string;
}

/** Items laid end to end. None of the arrays may be touched until the run has ended. */
export interface EngineBatch {
  starts: Int32Array;
  ids?: Int32Array;
  types?: Int32Array;
  positions?: Int32Array;
  unpooled?: Int32Array;
  inputs: Float32Array[];
  outputs: Float32Array[];
  stepSeconds?: Float32Array;
  /** For the native engine: it runs on one thread, and waits for no other batch. */
  isAlone?: boolean;
}

/** Both promises are kept off the main thread. An error's `code` is its status, such as `damaged` or `bad_input`. */
export interface Engine {
  readonly backend: Backend;
  /** Where threads cost memory, so that a model should not take every core unasked. */
  readonly mostDefaultThreads?: number;
  load(bytes: EngineBytes, options: EngineOptions): Promise<Loaded>;
  run(batch: EngineBatch, handle: unknown): Promise<void>;
  /** On the caller's thread, for work that takes less time than handing it to another. Without it, `run` decides. */
  runNow?(batch: EngineBatch, handle: unknown): void;
  /** Off the main thread. Without it, JavaScript does the same. */
  resample?(job: Resampling): Promise<void>;
  free(handle: unknown): void;
}
