// One model in one instance of the engine, on the caller's thread. native/runtime/wasm/exports.cpp is its other half.
import type { EngineBatch, EngineOptions } from '../engine/engine.js';
import { codeOf, messageOf } from '../support/errors.js';
import { type WasmModule, webAssembly } from './web-assembly.js';

interface Exports {
  memory: { buffer: ArrayBuffer; grow(pages: number): void };
  __stack_pointer: { value: number };
  _initialize(): void;
  roomForText(which: number, bytes: number): number;
  roomForIntegers(which: number, count: number): number;
  roomForFloats(which: number, index: number, count: number): number;
  load(size: number, skipsChecksum: number): number;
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

/** A model's whole file and how to load it; or the memory of an instance that has, which is far quicker to copy. */
export type WasmLoad = { module: WasmModule } & (
  | { file: Uint8Array<ArrayBuffer>; options: EngineOptions }
  | { snapshot: ArrayBuffer }
);

/** A loaded model. Its memory is freed by the garbage collector. */
export class WasmInstance {
  description: string = '';
  private exports!: Exports;
  /** Only while it loads. */
  private file: Uint8Array | undefined;

  static async load(load: WasmLoad): Promise<WasmInstance> {
    const instance = new WasmInstance();
    instance.exports = (await webAssembly().instantiate(load.module, instance.imports())).exports as Exports;
    instance.guarded(() => ('file' in load ? instance.loadFile(load.file, load.options) : instance.restore(load.snapshot)));
    return instance;
  }

  /** Between calls, the memory is all of an instance's state. */
  snapshot(): ArrayBuffer {
    return this.exports.memory.buffer.slice(0);
  }

  private restore(snapshot: ArrayBuffer): void {
    const { memory } = this.exports;
    memory.grow((snapshot.byteLength - memory.buffer.byteLength) / PAGE_BYTES);
    this.bytesAt(0).set(new Uint8Array(snapshot));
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
        new DataView(this.exports.memory.buffer).setBigUint64(into >>> 0, nanoseconds, true);
        return 0;
      },
    };
    return { host, wasi_snapshot_preview1: system };
  }

  /** An address above 2 GB arrives negative. A view lasts only until the memory next grows. */
  private bytesAt(address: number): Uint8Array {
    return new Uint8Array(this.exports.memory.buffer, address >>> 0);
  }

  private floatsAt(address: number, count: number): Float32Array {
    return new Float32Array(this.exports.memory.buffer, address >>> 0, count);
  }

  private textAt(address: number): string {
    const bytes = this.bytesAt(address);
    return new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0)));
  }

  /** A failure leaves the engine's functions without their returning, so their stack is given back here. */
  private guarded(call: () => void): void {
    const { __stack_pointer: stack } = this.exports;
    const top = stack.value;
    try {
      call();
    } catch (error) {
      stack.value = top;
      throw codeOf(error) ? error : engineError('fault', messageOf(error));
    }
  }

  private loadFile(file: Uint8Array, options: EngineOptions): void {
    const { exports } = this;
    this.file = file;
    exports._initialize();
    const texts = [options.instructionSets, options.kernels, options.program ?? 'program'];
    for (const [which, text] of texts.entries()) {
      const bytes = new TextEncoder().encode(text);
      this.bytesAt(exports.roomForText(which, bytes.length)).set(bytes);
    }
    this.description = this.textAt(exports.load(file.length, Number(options.skipsChecksum)));
    this.file = undefined;
  }

  private writeIntegers(which: number, values: Int32Array | undefined): void {
    const count = values?.length ?? 0;
    const address = this.exports.roomForIntegers(which, count) >>> 0;
    if (values) new Int32Array(this.exports.memory.buffer, address, count).set(values);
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
