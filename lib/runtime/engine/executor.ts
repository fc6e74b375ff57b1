import { CASCADE } from '../format/cascade.js';
import type { LoadableModel } from '../format/program.js';
import { damagedModel, laterModel, Malformed } from '../format/refusals.js';
import { isForText, type Signature } from '../format/signature.js';
import { host } from '../hosts/current.js';
import { codeOf, InputError, messageOf } from '../support/errors.js';
import { checkPositiveInteger, product, sum } from '../support/numbers.js';
import {
  arrayBatch,
  joined,
  type Request,
  requestsFor,
  requestsForArrays,
  tokenBatch,
  type TokenSequence,
} from './batches.js';
import { Cascade } from './cascade.js';
import type { Backend, Engine, EngineBatch, EngineDescription, Loaded, LoadedStep } from './engine.js';
import { closedModel } from './gate.js';
import { Lanes, type Placing } from './lanes.js';

/** How many tokens, and how many values, one call to the engine may have. */
const MOST_TOKENS = 8192;
const MOST_VALUES = 2 ** 24;
const MOST_THREADS = 256;
/** Calls are cut into requests of about so many rows times bytes of layers, and take turns by those. */
const REQUEST = { work: 3e9, mostRows: 1024 };

/** Below this many tokens times bytes of layers, a batch is answered sooner than another thread could be woken for it. */
const MOST_BRIEF_WORK = 8e6;
/** The same, for a few milliseconds, while a long batch keeps every core busy and waking takes longer. */
const MOST_PASSING_WORK = 4e8;
const MOST_BRIEF_TOKENS = 128;
/** After so many brief batches, one goes to another thread all the same, so that the event loop gets a turn. */
const BRIEF_BATCHES_IN_A_ROW = 24;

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
  if (codeOf(error) !== 'bad_input') throw new Error(`The engine failed: ${messageOf(error)}.`);
  throw new InputError(`The model cannot run this input: ${messageOf(error)}.`);
}

/** A loaded program. What arrives while it is busy runs together in its next call. */
export class Executor {
  private readonly lanes: Lanes;
  private isClosed = false;
  private briefBatches = 0;
  private firstTier: { executor: Executor; cascade: Cascade } | undefined;

  readonly signature: Signature;
  /** The names of its input steps. */
  readonly inputNames: string[];
  readonly instructionSet: string;
  /** The matrices that it gives. */
  readonly outputs: LoadedStep[];
  private readonly stepCount: number;
  private readonly layerBytes: number;
  /** Of tokens, or of items of arrays. */
  private readonly requestSize: number;

  private constructor(
    private readonly engine: Engine,
    private readonly handle: unknown,
    { checksum, instructionSet, layerBytes, rowsPerItem, steps }: EngineDescription,
    model: LoadableModel,
    sharedThreads: number,
  ) {
    this.lanes = new Lanes({
      run: (requests, placing) => this.runBatch(requests, placing),
      shareOf: (request) => this.shareOf(request),
      threads: sharedThreads,
    });
    this.requestSize = Math.min(REQUEST.mostRows, Math.ceil(REQUEST.work / (1 + layerBytes * rowsPerItem)));
    this.signature = model.signature;
    this.inputNames = model.inputNames;
    this.instructionSet = instructionSet;
    this.outputs = model.outputSteps.map((step) => steps[step]);
    this.stepCount = steps.length;
    this.layerBytes = layerBytes;
    if (checksum !== (model.checksum ?? '')) throw new Malformed('it was replaced while it was read');
    if (!fitsOutputs(this.signature, this.outputs)) throw new Malformed('its outputs do not fit its steps');
  }

  private static async loadProgram(
    engine: Engine,
    model: LoadableModel,
    threads: number,
    program?: string,
  ): Promise<Executor> {
    const options = {
      ...host.kernelSettings(),
      threads: Math.min(threads, MOST_THREADS),
      skipsChecksum: model.checksum === undefined,
      program,
    };
    let loaded: Loaded | undefined;
    try {
      loaded = await engine.load(model.bytes, options);
      const sharedThreads = engine.backend === 'native' && program === undefined ? options.threads : 0;
      return new Executor(
        engine,
        loaded.handle,
        JSON.parse(loaded.description) as EngineDescription,
        model,
        sharedThreads,
      );
    } catch (error) {
      if (loaded) engine.free(loaded.handle);
      throw loadFailure(error, model.name);
    }
  }

  /** The first tier is too small to share among threads, which would only spin beside the second's. */
  private async loadFirstTier(
    model: LoadableModel,
    tier: NonNullable<LoadableModel['firstTier']>,
  ): Promise<void> {
    const { rule, strangeness } = tier;
    const signature = { ...model.signature, positions_after: undefined, skips: undefined };
    const outputSteps = tier.outputs.map(({ step }) => step);
    const executor = await Executor.loadProgram(
      this.engine,
      { ...model, signature, outputSteps },
      1,
      CASCADE.programKey,
    );
    this.firstTier = { executor, cascade: new Cascade(rule, strangeness) };
    const [own, first] = [this, executor].map(({ outputs: [{ isRagged, area, width }] }) =>
      String([isRagged, area, width]),
    );
    if (!isForText(signature) || own !== first || rule.margins.length !== this.outputs[0].width) {
      throw loadFailure(new Malformed('its tiers do not fit each other'), model.name);
    }
  }

  static async load(model: LoadableModel, threads?: number, backend?: Backend): Promise<Executor> {
    if (threads !== undefined) checkPositiveInteger('threads', threads);
    const engine = await host.engine(backend);
    threads ??= Math.min(host.usableCores(), engine.mostDefaultThreads ?? Infinity);
    const executor = await Executor.loadProgram(engine, model, threads);
    try {
      if (model.firstTier) await executor.loadFirstTier(model, model.firstTier);
      return executor;
    } catch (error) {
      await executor.close();
      throw error;
    }
  }

  get backend(): Backend {
    return this.engine.backend;
  }

  /** How many sequences a cascade has been given so far, and how many its first tier has handed on. */
  get counts(): { asked: number; passedOn: number } {
    const { asked = 0, passedOn = 0 } = this.firstTier?.cascade ?? {};
    return { asked, passedOn };
  }

  /** A text model's values for each sequence. */
  async runSequences(sequences: readonly TokenSequence[], signal?: AbortSignal): Promise<Float32Array[]> {
    if (sequences.length > 0) this.checkOpen();
    if (!this.firstTier) return this.runOwn(sequences, signal);
    const { executor, cascade } = this.firstTier;
    return cascade.answer(
      sequences,
      (familiar) => executor.runOwn(familiar, signal),
      (doubtful) => this.runOwn(doubtful, signal),
    );
  }

  private async runOwn(
    sequences: readonly TokenSequence[],
    signal: AbortSignal | undefined,
  ): Promise<Float32Array[]> {
    const requests = requestsFor(sequences, this.requestSize);
    const answers = await this.lanes.add(requests, signal);
    const [{ isRagged, area, width }] = this.outputs;
    const parts: Float32Array[] = [];
    for (const [index, [values]] of answers.entries()) {
      let end = 0;
      for (const { length } of requests[index].sequences) {
        const start = end;
        end += width * (isRagged ? length : area);
        parts.push(values.subarray(start, end));
      }
    }
    return parts;
  }

  /** Each output's values for some items. The arrays, one for each of `inputNames`, must be left alone meanwhile. */
  async runArrays(items: number, arrays: Float32Array[], signal?: AbortSignal): Promise<Float32Array[]> {
    this.checkOpen();
    const answers = await this.lanes.add(requestsForArrays(items, arrays, this.requestSize), signal);
    return this.outputs.map((_, output) => joined(answers.map((own) => own[output])));
  }

  /** The seconds that one thread spends on each step, for some sequences or for some items' arrays. It must be idle. */
  async timeSteps(
    given: { sequences: TokenSequence[] } | { items: number; arrays: Float32Array[] },
  ): Promise<number[]> {
    const requests =
      'sequences' in given ? requestsFor(given.sequences) : [{ ...given, tokenCount: 0, sequences: [] }];
    const stepSeconds = new Float32Array(this.stepCount);
    await this.engine.run({ ...this.batchOf(requests), stepSeconds }, this.handle);
    return [...stepSeconds];
  }

  private batchOf(requests: Request[]): EngineBatch {
    const inputs = isForText(this.signature) ? tokenBatch(requests, this.signature) : arrayBatch(requests);
    const sizes = this.outputs.map((output) => sum(requests.map((request) => this.sizeOf(request, output))));
    return { ...inputs, outputs: sizes.map((size) => new Float32Array(size)) };
  }

  private checkOpen(): void {
    if (this.isClosed) throw closedModel();
  }

  private sizeOf({ items, tokenCount }: Request, { isRagged, area, width }: LoadedStep): number {
    return width * (isRagged ? tokenCount : items * area);
  }

  private shareOf(request: Request): number {
    let values = 0;
    for (const output of this.outputs) values += this.sizeOf(request, output);
    for (const { length } of request.arrays) values += length;
    return Math.max(request.tokenCount / MOST_TOKENS, values / MOST_VALUES);
  }

  private async runInEngine(batch: EngineBatch, passes: boolean): Promise<void> {
    const isBrief =
      batch.ids !== undefined &&
      batch.ids.length * this.layerBytes < (passes ? MOST_PASSING_WORK : MOST_BRIEF_WORK) &&
      batch.ids.length <= MOST_BRIEF_TOKENS;
    if (isBrief && this.engine.runNow && (passes || this.briefBatches++ < BRIEF_BATCHES_IN_A_ROW)) {
      return this.engine.runNow(batch, this.handle);
    }
    this.briefBatches = 0;
    return this.engine.run(batch, this.handle);
  }

  private async runBatch(requests: Request[], placing: Placing): Promise<Float32Array[][]> {
    const batch = { ...this.batchOf(requests), isAlone: placing !== 'shared' };
    await this.runInEngine(batch, placing === 'passing').catch(runFailure);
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
    await this.firstTier?.cascade.drained();
    await this.firstTier?.executor.close();
    await this.lanes.drained();
    this.engine.free(this.handle);
  }
}
