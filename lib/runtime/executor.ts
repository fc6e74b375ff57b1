import { createRequire } from 'node:module';
import path from 'node:path';
import { usableCores } from '../common/cores.js';
import { InputError, messageOf } from '../common/errors.js';
import { checkPositiveInteger, range, sum } from '../common/numbers.js';
import type { Token } from '../data/tokenizer.js';
import { runtimeAddonFile } from '../setup/runtime-addon.js';
import { damagedRuntime, readProgram, RUNTIME_FILES, type Signature } from './program-file.js';

/** How many tokens, and how many results, one call to the addon may have. */
const MOST_TOKENS = 8192;
const MOST_RESULTS = 2 ** 24;

interface Loaded {
  handle: unknown;
  width: number;
  isPerToken: boolean;
  instructionSet: string;
}

interface RuntimeAddon {
  load(steps: object[], weights: string, threads: number, widest: string): Promise<Loaded>;
  run(
    handle: unknown,
    starts: Int32Array,
    ids: Int32Array,
    types: Int32Array,
    positions: Int32Array,
  ): Promise<Float32Array>;
  close(handle: unknown): void;
}

/** One input of a text model. */
export type TokenSequence = readonly Pick<Token, 'id' | 'typeId'>[];

/** A sequence that waits for its turn. */
interface Waiting {
  tokens: TokenSequence;
  signal: AbortSignal | undefined;
  resolve: (values: Float32Array) => void;
  reject: (error: unknown) => void;
}

/** The variables that narrow libtorch's kernels narrow these too. */
function widestAllowed(): string {
  const named = [process.env.SPARSETORCH_KERNELS, process.env.ATEN_CPU_CAPABILITY];
  if (named.includes('baseline') || named.includes('default')) return 'baseline';
  return named.includes('avx2') || named[0] === 'avx512' ? 'avx2' : 'vnni';
}

/** A loaded program. Sequences that arrive while it is busy run together in its next call. */
export class Executor {
  private waiting: Waiting[] = [];
  private running: Promise<void> | undefined;
  private isClosed = false;

  private constructor(
    private readonly addon: RuntimeAddon,
    readonly loaded: Loaded,
    readonly signature: Signature,
  ) {}

  static async open(folder: string, threads: number = usableCores()): Promise<Executor> {
    checkPositiveInteger('threads', threads);
    const { signature, steps } = readProgram(folder);
    const addon = createRequire(import.meta.url)(await runtimeAddonFile()) as RuntimeAddon;
    try {
      const loaded = await addon.load(
        steps,
        path.join(folder, RUNTIME_FILES.weights),
        threads,
        widestAllowed(),
      );
      const { length } = signature.outputs;
      if (length > 1 && length !== loaded.width) throw new Error('its outputs do not fit its last step');
      return new Executor(addon, loaded, signature);
    } catch (error) {
      throw damagedRuntime(folder, messageOf(error));
    }
  }

  /** The last step's values for one sequence. */
  run(tokens: TokenSequence, signal?: AbortSignal): Promise<Float32Array> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw new InputError('The model has been closed. Load it again.');
      this.waiting.push({ tokens, signal, resolve, reject });
      this.running ??= this.serve();
    });
  }

  private async serve(): Promise<void> {
    // Lets the caller add the rest of its sequences.
    await Promise.resolve();
    while (this.waiting.length > 0) await this.runBatch(this.nextBatch());
    this.running = undefined;
  }

  private nextBatch(): Waiting[] {
    const { width, isPerToken } = this.loaded;
    let room = Math.min(MOST_TOKENS, isPerToken ? MOST_RESULTS / width : Infinity);
    let count = 0;
    while (count < this.waiting.length && room > 0) room -= this.waiting[count++].tokens.length;
    const taken = this.waiting.splice(0, count);
    for (const { signal, reject } of taken) if (signal?.aborted) reject(signal.reason);
    return taken.filter(({ signal }) => !signal?.aborted);
  }

  private call(batch: Waiting[]): Promise<Float32Array> {
    const { positions_after: padding } = this.signature;
    const total = sum(batch.map(({ tokens }) => tokens.length));
    const [ids, types, positions] = range(3).map(() => new Int32Array(total));
    const starts = new Int32Array(batch.length + 1);
    let at = 0;
    for (const [index, { tokens }] of batch.entries()) {
      let position = padding === undefined ? 0 : padding + 1;
      for (const { id, typeId } of tokens) {
        ids[at] = id;
        types[at] = typeId;
        positions[at] = id === padding ? padding : position++;
        at++;
      }
      starts[index + 1] = at;
    }
    return this.addon.run(this.loaded.handle, starts, ids, types, positions);
  }

  private async runBatch(batch: Waiting[]): Promise<void> {
    if (batch.length === 0) return;
    const { width, isPerToken } = this.loaded;
    try {
      const values = await this.call(batch);
      let start = 0;
      for (const { tokens, resolve } of batch) {
        const end = start + width * (isPerToken ? tokens.length : 1);
        resolve(values.subarray(start, end));
        start = end;
      }
    } catch (error) {
      if (batch.length === 1) {
        return batch[0].reject(new InputError(`The model cannot run this input: ${messageOf(error)}.`));
      }
      // One caller's bad input must not fail the others.
      for (const one of batch) await this.runBatch([one]);
    }
  }

  /** Finishes what is waiting, then frees the weights and the threads. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.running;
    this.addon.close(this.loaded.handle);
  }
}
