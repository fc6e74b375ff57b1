import type { LoadableModel } from '../format/program.js';
import { damagedModel, laterModel, Malformed } from '../format/refusals.js';
import { isForText, type Signature, type TextSignature } from '../format/signature.js';
import { host } from '../hosts/current.js';
import { codeOf, InputError, messageOf } from '../support/errors.js';
import { checkPositiveInteger, product, range, sum } from '../support/numbers.js';
import { PROMPT_MARK, type Token } from '../tokenizer/token.js';
import { BatchQueue } from './batch-queue.js';
import type { Engine, EngineBatch, EngineDescription, Loaded, LoadedStep } from './engine.js';

/** How many tokens, and how many values, one call to the engine may have. */
const MOST_TOKENS = 8192;
const MOST_VALUES = 2 ** 24;
const MOST_THREADS = 256;

/** One input of a text model. */
export type TokenSequence = readonly (Pick<Token, 'id' | 'typeId'> & Partial<Pick<Token, 'sequence'>>)[];

/** One sequence of tokens, or some items of arrays. */
interface Request {
  items: number;
  tokens: TokenSequence;
  /** By input step. */
  arrays: Float32Array[];
}

/** A batch, less the arrays that the engine fills. */
type Inputs = Omit<EngineBatch, 'outputs'>;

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

function arrayBatch(requests: Request[]): Inputs {
  return {
    starts: Int32Array.from(range(sum(requests.map(({ items }) => items)) + 1)),
    inputs: requests[0].arrays.map((_, input) => joined(requests.map(({ arrays }) => arrays[input]))),
  };
}

function tokenBatch(requests: Request[], { positions_after: padding }: TextSignature): Inputs {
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

function fitsOutputs(signature: Signature, outputs: (LoadedStep | undefined)[]): outputs is LoadedStep[] {
  if (isForText(signature)) {
    return outputs.length === 1 && [1, outputs[0]?.width].includes(signature.outputs.length);
  }
  const sizes = outputs.map((step) => step && !step.isRagged && step.area * step.width);
  return String(sizes) === String(signature.outputs.map(({ shape }) => product(shape)));
}

function loadFailure(error: unknown, name: string | undefined): unknown {
  const reason = messageOf(error);
  const code = codeOf(error);
  if (code === 'fault') return new Error(`The engine failed to load a model: ${reason}.`);
  if (name === undefined || code === 'no_memory') {
    return new InputError(`The runtime cannot load ${name ?? 'this model'}: ${reason}.`);
  }
  return code === 'unsupported' ? laterModel(name, reason) : damagedModel(name, reason);
}

function runFailure(error: unknown): never {
  if (codeOf(error) === 'fault') throw new Error(`The engine failed: ${messageOf(error)}.`);
  throw new InputError(`The model cannot run this input: ${messageOf(error)}.`);
}

/** A loaded program. What arrives while it is busy runs together in its next call. */
export class Executor {
  private readonly queue = new BatchQueue<Request, Float32Array[]>(
    (requests) => this.runBatch(requests),
    (request) => this.shareOf(request),
  );
  private isClosed = false;

  readonly signature: Signature;
  /** The names of its input steps. */
  readonly inputNames: string[];
  readonly instructionSet: string;
  /** The matrices that it gives. */
  readonly outputs: LoadedStep[];
  private readonly stepCount: number;

  private constructor(
    private readonly engine: Engine,
    private readonly handle: unknown,
    { checksum, instructionSet, steps }: EngineDescription,
    model: LoadableModel,
  ) {
    this.signature = model.signature;
    this.inputNames = model.inputNames;
    this.instructionSet = instructionSet;
    this.outputs = model.outputSteps.map((step) => steps[step]);
    this.stepCount = steps.length;
    if (checksum !== (model.checksum ?? '')) throw new Malformed('it was replaced while it was read');
    if (!fitsOutputs(this.signature, this.outputs)) throw new Malformed('its outputs do not fit its steps');
  }

  static async load(model: LoadableModel, threads: number = host.usableCores()): Promise<Executor> {
    checkPositiveInteger('threads', threads);
    const options = {
      ...host.kernelSettings(),
      threads: Math.min(threads, MOST_THREADS),
      skipsChecksum: model.checksum === undefined,
    };
    const engine = await host.engine();
    let loaded: Loaded | undefined;
    try {
      loaded = await engine.load(model.bytes, options);
      return new Executor(engine, loaded.handle, JSON.parse(loaded.description) as EngineDescription, model);
    } catch (error) {
      if (loaded) engine.free(loaded.handle);
      throw loadFailure(error, model.name);
    }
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
    const stepSeconds = new Float32Array(this.stepCount);
    await this.engine.run({ ...this.batchOf(requests), stepSeconds }, this.handle);
    return [...stepSeconds];
  }

  private batchOf(requests: Request[]): EngineBatch {
    const inputs = isForText(this.signature) ? tokenBatch(requests, this.signature) : arrayBatch(requests);
    const sizes = this.outputs.map((output) => sum(requests.map((request) => this.sizeOf(request, output))));
    return { ...inputs, outputs: sizes.map((size) => new Float32Array(size)) };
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
    const batch = this.batchOf(requests);
    await this.engine.run(batch, this.handle).catch(runFailure);
    const ends = this.outputs.map(() => 0);
    return requests.map((request) =>
      this.outputs.map((output, index) => {
        const start = ends[index];
        ends[index] += this.sizeOf(request, output);
        return batch.outputs[index].subarray(start, ends[index]);
      }),
    );
  }

  /** Finishes what is waiting, then frees the weights and the threads. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.queue.drained();
    this.engine.free(this.handle);
  }
}
