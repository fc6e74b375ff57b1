// As much of WebAssembly as the runtime uses. TypeScript has its types only with all of a browser's.

/** A compiled module. It can be sent to a worker. */
export type WasmModule = object;

interface WebAssemblyApi {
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
