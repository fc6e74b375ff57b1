import { usableCores } from '../common/cores.js';
import { InputError, messageOf } from '../common/errors.js';
import { checkPositiveInteger, product, range, sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { PROMPT_MARK, type Token } from '../data/tokenizer.js';
import {
  kernelSettings,
  type Loaded,
  type LoadedStep,
  type NativeBatch,
  type ProgramSource,
  type RuntimeAddon,
  runtimeAddon,
} from './addon.js';
import { BatchQueue } from './batch-queue.js';
import {
  damagedRuntime,
  isForText,
  readProgram,
  type Signature,
  type TextSignature,
} from './program-file.js';

/** How many tokens, and how many values, one call to the addon may have. */
const MOST_TOKENS = 8192;
const MOST_VALUES = 2 ** 24;

/** One input of a text model. */
export type TokenSequence = readonly (Pick<Token, 'id' | 'typeId'> & Partial<Pick<Token, 'sequence'>>)[];

/** One sequence of tokens, or some items of arrays. */
interface Request {
  items: number;
  tokens: TokenSequence;

  /** By input step. */
  arrays: Float32Array[];
}

function joined(arrays: Float32Array[]): Float32Array {
  if (arrays.length === 1) return arrays[0];
  const whole = new Float32Array(sum(arrays.map(({ length }) => length)));
  let at = 0;
  for (const array of arrays) {
    whole.set(array, at);
    at += array.length;
  }
  return whole;
}

function arrayBatch(requests: Request[]): NativeBatch {
  return {
    starts: Int32Array.from(range(sum(requests.map(({ items }) => items)) + 1)),
    inputs: requests[0].arrays.map((_, input) => joined(requests.map(({ arrays }) => arrays[input]))),
  };
}

function tokenBatch(requests: Request[], { positions_after: padding }: TextSignature): NativeBatch {
  const total = sum(requests.map(({ tokens }) => tokens.length));
  const [ids, types, positions] = range(3).map(() => new Int32Array(total));
  const starts = new Int32Array(requests.length + 1);
  let at = 0;
  for (const [index, { tokens }] of requests.entries()) {
    let position = padding === undefined ? 0 : padding + 1;
    for (const { id, typeId } of tokens) {
      ids[at] = id;
      types[at] = typeId;
      positions[at] = id === padding ? padding : position++;
      at++;
    }
    starts[index + 1] = at;
  }
  const unpooled = Int32Array.from(requests, ({ tokens }) =>
    Math.max(
      0,
      tokens.findIndex(({ sequence }) => sequence !== PROMPT_MARK),
    ),
  );
  return { starts, ids, types, positions, unpooled, inputs: [] };
}

function checkOutputs(signature: Signature, outputs: LoadedStep[]): void {
  const fits = isForText(signature)
    ? [1, outputs[0].width].includes(signature.outputs.length)
    : outputs.every(
        ({ isRagged, area, width }, index) =>
          !isRagged && area * width === product(signature.outputs[index].shape),
      );
  if (!fits) throw new Error('its outputs do not fit its steps');
}

/** A loaded program. What arrives while it is busy runs together in its next call. */
export class Executor {
  private readonly queue = new BatchQueue<Request, Float32Array[]>(
    (requests) => this.runBatch(requests),
    (request) => this.shareOf(request),
  );
  private isClosed = false;

  private constructor(
    private readonly addon: RuntimeAddon,
    private readonly loaded: Loaded,
    readonly signature: Signature,
    /** The matrices that it gives. */
    readonly outputs: LoadedStep[],
    /** The names of its input steps. */
    readonly inputNames: string[],
  ) {}

  static async open(folder: string, threads?: number): Promise<Executor> {
    const { signature, source } = readProgram(folder);
    return Executor.load(signature, source, threads, (reason) => damagedRuntime(folder, reason));
  }

  static async load(
    signature: Signature,
    source: ProgramSource,
    threads: number = usableCores(),
    failure: (reason: string) => Error = (reason) =>
      new InputError(`The runtime cannot load this model: ${reason}.`),
  ): Promise<Executor> {
    checkPositiveInteger('threads', threads);
    const settings = kernelSettings();
    const addon = await runtimeAddon();
    try {
      const loaded = await addon.load({ ...source, ...settings }, threads);
      const outputs = source.outputs.map(({ step }) => loaded.steps[Math.trunc(step)]);
      checkOutputs(signature, outputs);
      const names = source.steps.flatMap(({ op, name }) => (op === 'input' ? String(name) : []));
      return new Executor(addon, loaded, signature, outputs, names);
    } catch (error) {
      throw failure(messageOf(error));
    }
  }

  get instructionSet(): string {
    return this.loaded.instructionSet;
  }

  /** A text model's values for one sequence. */
  async runTokens(tokens: TokenSequence, signal?: AbortSignal): Promise<Float32Array> {
    const [values] = await this.add({ items: 1, tokens, arrays: [] }, signal);
    return values;
  }

  /** Each output's values for some items. The arrays, one for each of `inputNames`, must be left alone meanwhile. */
  runArrays(items: number, arrays: Float32Array[], signal?: AbortSignal): Promise<Float32Array[]> {
    return this.add({ items, tokens: [], arrays }, signal);
  }

  /** The seconds that one thread spends on each step, for some sequences or for some items' arrays. It must be idle. */
  async timeSteps(
    given: { sequences: TokenSequence[] } | { items: number; arrays: Float32Array[] },
  ): Promise<number[]> {
    const requests =
      'sequences' in given
        ? given.sequences.map((tokens) => ({ items: 1, tokens, arrays: [] }))
        : [{ ...given, tokens: [] }];
    const results = await this.addon.run(this.loaded.handle, { ...this.batchOf(requests), timesSteps: true });
    return [...present(results.at(-1))];
  }

  private batchOf(requests: Request[]): NativeBatch {
    return isForText(this.signature) ? tokenBatch(requests, this.signature) : arrayBatch(requests);
  }

  private add(request: Request, signal: AbortSignal | undefined): Promise<Float32Array[]> {
    if (this.isClosed) return Promise.reject(new InputError('The model has been closed. Load it again.'));
    return this.queue.add(request, signal);
  }

  private sizeOf({ items, tokens }: Request, { isRagged, area, width }: LoadedStep): number {
    return width * (isRagged ? tokens.length : items * area);
  }

  private shareOf(request: Request): number {
    let values = 0;
    for (const output of this.outputs) values += this.sizeOf(request, output);
    for (const { length } of request.arrays) values += length;
    return Math.max(request.tokens.length / MOST_TOKENS, values / MOST_VALUES);
  }

  private async runBatch(requests: Request[]): Promise<Float32Array[][]> {
    const results = await this.addon
      .run(this.loaded.handle, this.batchOf(requests))
      .catch((error: unknown) => {
        throw new InputError(`The model cannot run this input: ${messageOf(error)}.`);
      });
    const ends = this.outputs.map(() => 0);
    return requests.map((request) =>
      this.outputs.map((output, index) => {
        const start = ends[index];
        ends[index] += this.sizeOf(request, output);
        return results[index].subarray(start, ends[index]);
      }),
    );
  }

  /** Finishes what is waiting, then frees the weights and the threads. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.queue.drained();
    this.addon.close(this.loaded.handle);
  }
}
