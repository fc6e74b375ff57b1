// All that the runtime asks of the place where it runs.
import type { Backend, Engine, EngineOptions } from '../engine/engine.js';
import type { OnProgress } from '../format/download.js';
import type { ModelPlace } from '../format/stored-model.js';
import type { Pixels } from '../images/pixels.js';

/** One platform's files, threads and engine. */
export interface Host {
  /** The one that is asked for, or else the fastest that works. */
  engine(backend?: Backend): Promise<Engine>;
  /** What the environment allows the engine. */
  kernelSettings(): Pick<EngineOptions, 'instructionSets' | 'kernels'>;
  usableCores(): number;
  /** A folder or a file, by anything but a whole http or https address. */
  openPath(location: string | URL, onProgress?: OnProgress): ModelPlace | Promise<ModelPlace>;
  /** An image file or its bytes, upright and with so many channels. Node refuses one of more pixels before it decodes it. */
  decodeImage(image: string | Uint8Array, channels: number, mostPixels?: number): Promise<Pixels>;
  /** Lets timers and requests have their turn. */
  yieldToEventLoop(): Promise<void>;
  warn(message: string): void;
}

/** Every host's way to warn. */
export const warn = (message: string): void => console.warn(`sparsetorch: ${message}`);

/** Makes something at the first call. After a failure, the next call tries again. */
export function once<Made>(make: () => Promise<Made>): () => Promise<Made> {
  let making: Promise<Made> | undefined;
  return () => {
    making ??= make().catch((error: unknown) => {
      making = undefined;
      throw error;
    });
    return making;
  };
}
