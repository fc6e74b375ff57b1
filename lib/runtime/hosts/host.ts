// All that the runtime asks of the place where it runs.
import type { Engine, EngineOptions } from '../engine/engine.js';
import type { ModelPlace } from '../format/stored-model.js';
import type { Pixels } from '../images/resampling.js';

/** One platform's files, threads and engine. */
export interface Host {
  engine(): Promise<Engine>;
  /** What the environment allows the engine. */
  kernelSettings(): Pick<EngineOptions, 'instructionSets' | 'kernels'>;
  usableCores(): number;
  /** A folder or a file, by its path or its `file:` URL. */
  openPath(location: string | URL): ModelPlace;
  /** An image file or its bytes, upright and with so many channels. */
  decodeImage(image: string | Uint8Array, channels: number): Promise<Pixels>;
  /** Lets timers and requests have their turn. */
  yieldToEventLoop(): Promise<void>;
  warn(message: string): void;
}
