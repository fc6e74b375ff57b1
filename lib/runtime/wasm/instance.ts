// One instance of the engine, on the caller's thread. native/runtime/wasm/exports.cpp is its other half.
import type { EngineBatch, EngineOptions } from '../engine/engine.js';
import { codeOf, messageOf } from '../support/errors.js';
import { type WasmMemory, type WasmModule, webAssembly } from './web-assembly.js';

interface Exports {
  __stack_pointer: { value: number };
  _initialize(): void;
  roomForText(which: number, bytes: number): number;
  roomForIntegers(which: number, count: number): number;
  roomForFloats(which: number, index: number, count: number): number;
  load(size: number, skipsChecksum: number, threads: number): number;
  newStack(): number;
  help(thread: number): never;
  run(inputCount: number, outputCount: number, isTimed: number): void;
}

/** In the engine's order. */
const STATUSES = ['ok', 'damaged', 'unsupported', 'bad_input', 'no_memory', 'fault'];
const INTEGERS = ['starts', 'ids', 'types', 'positions', 'unpooled'] as const;
const ARRAYS = { inputs: 0, outputs: 1, stepSeconds: 2 };

const PAGE_BYTES = 65536;

/** An error as the `Engine` interface has them. */
export const engineError = (code: string, message: string): Error =>
  Object.assign(new Error(message), { code });

/** The model is in the memory, which the garbage collector frees. */
export class WasmInstance {
  private exports!: Exports;
  /** Only while it loads. */
  private file: Uint8Array | undefined;

  private constructor(private readonly memory: WasmMemory) {}

  static async create(module: WasmModule, memory: WasmMemory): Promise<WasmInstance> {
    const instance = new WasmInstance(memory);
    instance.exports = (await webAssembly().instantiate(module, instance.imports())).exports as Exports;
    return instance;
  }

  private imports(): object {
    const host = {
      read: (offset: number, count: number, into: number): void => {
        this.bytesAt(into).set(this.file?.subarray(offset, offset + (count >>> 0)) ?? []);
      },
      fail: (status: number, message: number): never => {
        const isBadInput = STATUSES[status] === 'damaged' && !this.file;
        throw engineError(isBadInput ? 'bad_input' : STATUSES[status], this.textAt(message));
      },
    };
    const system = {
      clock_time_get: (_clock: number, _precision: bigint, into: number): number => {
        const nanoseconds = BigInt(Math.round(performance.now() * 1e6));
        new DataView(this.memory.buffer).setBigUint64(into >>> 0, nanoseconds, true);
        return 0;
      },
    };
    return { env: { memory: this.memory }, host, wasi_snapshot_preview1: system };
  }

  /** An address above 2 GB arrives negative. A view lasts only until the memory next grows. */
  private bytesAt(address: number): Uint8Array {
    return new Uint8Array(this.memory.buffer, address >>> 0);
  }

  private floatsAt(address: number, count: number): Float32Array {
    return new Float32Array(this.memory.buffer, address >>> 0, count);
  }

  private textAt(address: number): string {
    const bytes = this.bytesAt(address);
    return new TextDecoder().decode(bytes.slice(0, bytes.indexOf(0)));
  }

  /** A failure leaves the engine's functions without their returning, so their stack is given back here. */
  private guarded<Result>(call: () => Result): Result {
    const { __stack_pointer: stack } = this.exports;
    const top = stack.value;
    try {
      return call();
    } catch (error) {
      stack.value = top;
      throw codeOf(error) ? error : engineError('fault', messageOf(error));
    }
  }

  /** Gives the model's description. `threads` counts the helpers that will share this memory. */
  load(
    file: Uint8Array,
    { instructionSets, kernels, program, skipsChecksum, threads }: EngineOptions,
  ): string {
    const { exports } = this;
    this.file = file;
    const description = this.guarded(() => {
      exports._initialize();
      for (const [which, text] of [instructionSets, kernels, program ?? 'program'].entries()) {
        const bytes = new TextEncoder().encode(text);
        this.bytesAt(exports.roomForText(which, bytes.length)).set(bytes);
      }
      return exports.load(file.length, Number(skipsChecksum), threads);
    });
    this.file = undefined;
    return this.textAt(description);
  }

  /** Between calls, the memory is all of an instance's state, and it is far quicker to copy than to load. */
  snapshot(): ArrayBuffer {
    return this.memory.buffer.slice(0);
  }

  restore(snapshot: ArrayBuffer): void {
    this.memory.grow((snapshot.byteLength - this.memory.buffer.byteLength) / PAGE_BYTES);
    this.bytesAt(0).set(new Uint8Array(snapshot));
  }

  newStack(): number {
    return this.guarded(() => this.exports.newStack());
  }

  /** Takes a share of other instances' batches, for ever. */
  help(thread: number, stack: number): never {
    this.exports.__stack_pointer.value = stack;
    return this.exports.help(thread);
  }

  private writeIntegers(which: number, values: Int32Array | undefined): void {
    const count = values?.length ?? 0;
    const address = this.exports.roomForIntegers(which, count) >>> 0;
    if (values) new Int32Array(this.memory.buffer, address, count).set(values);
  }

  private writeFloats(which: number, index: number, values: Float32Array): number {
    const address = this.exports.roomForFloats(which, index, values.length);
    this.floatsAt(address, values.length).set(values);
    return address;
  }

  /** Fills the batch's outputs. */
  run(batch: EngineBatch): void {
    const { inputs, outputs, stepSeconds } = batch;
    this.guarded(() => {
      for (const [which, name] of INTEGERS.entries()) this.writeIntegers(which, batch[name]);
      for (const [index, values] of inputs.entries()) this.writeFloats(ARRAYS.inputs, index, values);
      const results = outputs.map(({ length }, at) => this.exports.roomForFloats(ARRAYS.outputs, at, length));
      const times = stepSeconds ? this.writeFloats(ARRAYS.stepSeconds, 0, stepSeconds) : 0;
      this.exports.run(inputs.length, outputs.length, Number(stepSeconds !== undefined));
      for (const [at, values] of outputs.entries()) values.set(this.floatsAt(results[at], values.length));
      stepSeconds?.set(this.floatsAt(times, stepSeconds.length));
    });
  }
}
