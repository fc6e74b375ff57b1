// As much of WebAssembly as the runtime uses. TypeScript has its types only with all of a browser's.

/** A compiled module. It can be sent to a worker. */
export type WasmModule = object;

/** A shared one can be sent to a worker too. */
export interface WasmMemory {
  buffer: ArrayBuffer;
  grow(pages: number): void;
}

interface WebAssemblyApi {
  Memory: new (limits: { initial: number; maximum: number; shared: boolean }) => WasmMemory;
  validate(bytes: Uint8Array): boolean;
  compile(bytes: Uint8Array): Promise<WasmModule>;
  instantiate(module: WasmModule, imports: object): Promise<{ exports: unknown }>;
}

/** The global object of that name. Node lacks it under `--jitless`. */
export function webAssembly(): WebAssemblyApi {
  const api = Reflect.get(globalThis, 'WebAssembly') as WebAssemblyApi | undefined;
  if (!api) throw new Error('WebAssembly is turned off here');
  return api;
}
