import type { Backend } from './engine/engine.js';
import { Gate, type QueueLimits } from './engine/gate.js';
import { areBytes, type ModelSource } from './format/open.js';
import { host } from './hosts/current.js';
import { isImageTask } from './images/image-pipeline.js';
import { type Adjustments, INTERNALS, type TextInternals } from './internals.js';
import { checkLoadOptions, LOAD_OPTIONS, type LoadOptions } from './load-options.js';
import type { TaskRunner } from './runner.js';
import { checkText, describeValue, InputError } from './support/errors.js';
import { checkPositiveInteger, sum } from './support/numbers.js';
import { checkOptions, toList } from './support/objects.js';
import { mapInTurns } from './support/turns.js';
import { estimatedTokens, Slicer, snapshotOf } from './tasks/calls.js';
import { describeCut, TOO_LONG } from './tasks/length.js';
import {
  canonicalTask,
  SERVED_TASKS,
  taskForInput,
  type TaskInput,
  type TaskOutput,
  type TextTask,
} from './tasks/registry.js';
import { misuseOf, type SentenceSettings, sentenceSettingsIn } from './tasks/sentence-settings.js';
import type { Runner, ServedTask, TaskOptions } from './tasks/task.js';
import { countTokens, splitTexts } from './tasks/whole-texts.js';
import { packerFor, type Precision, type Ranges, type VectorOf } from './vectors/packing.js';

/** The options of `Pipeline.create`, beside `task`. */
export interface PipelineOptions extends LoadOptions {
  /** A model's folder, its `runtime.safetensors`, or the URL of either. */
  modelPath: string;
}

/** The options of `predict`. */
export interface PredictOptions extends TaskOptions {
  /** Rejects the call at once, and stops its work. */
  signal?: AbortSignal;
  /** For a text that is longer than `maxLength`. By default it is cut, with one warning. */
  tooLong?: 'cut' | 'refuse';
}

/** With these, each text is answered in pieces that the model reads whole. */
export interface SplitOptions extends Omit<PredictOptions, 'tooLong'> {
  tooLong: 'split';
  /** How many tokens neighbouring pieces share: 32, or fewer for a model with short inputs. */
  overlap?: number;
}

/** With these, an embedder's vectors have a byte or a bit for each value. */
export interface PackingOptions<Kind extends Precision> {
  precision: Kind;
  /** For int8 and uint8. By default a vector is scaled to a length of 1, and all dimensions have one fixed range. */
  ranges?: Ranges;
}

/** The result for `text.slice(start, end)`. */
export interface Piece<Result> {
  start: number;
  end: number;
  result: Result;
}

type AnyOptions = Omit<SplitOptions, 'tooLong'> & Partial<PackingOptions<Precision>> & { tooLong?: string };

function checkFor(task: ServedTask, options: AnyOptions): void {
  const packing = task === SERVED_TASKS['feature-extraction'] ? ['precision', 'ranges'] : [];
  if ('truncate' in options || 'truncation' in options) {
    throw new InputError(
      "predict has no option 'truncate'. A long text is cut as it is, and tooLong changes that.",
    );
  }
  checkOptions('predict', options, ['signal', 'tooLong', 'overlap', ...(task.optionNames ?? []), ...packing]);
  const { tooLong, overlap } = options;
  if (tooLong !== undefined && !TOO_LONG.some((known) => known === tooLong)) {
    throw new InputError(`tooLong must be one of ${TOO_LONG.join(', ')}, but got ${describeValue(tooLong)}.`);
  }
  if (overlap !== undefined && tooLong !== 'split') throw new InputError("overlap is for tooLong: 'split'.");
  if (tooLong === 'split' && task.readsWholeTexts) {
    throw new InputError('This task reads a text of any length whole, so leave tooLong out.');
  }
}

/** The same, with a `URL` object; or with the bytes of `runtime.safetensors`, which must not change until it is open. */
export type AnyPipelineOptions =
  | PipelineOptions
  | (Omit<PipelineOptions, 'modelPath'> &
      ({ modelPath: URL } | { model: Uint8Array | ArrayBuffer; modelPath?: undefined }));

function sourceIn({ model, modelPath }: { model?: unknown; modelPath?: unknown }): ModelSource {
  if (model === undefined) {
    if (areBytes(modelPath)) {
      throw new InputError("Pipeline.create takes a model's bytes as model, and not as modelPath.");
    }
    if (!(modelPath instanceof URL)) checkText("Pipeline.create's modelPath", modelPath);
    return modelPath;
  }
  if (modelPath !== undefined) {
    throw new InputError('Pipeline.create takes model or modelPath, but not both.');
  }
  if (areBytes(model)) return model;
  throw new InputError(
    `Pipeline.create's model must be a file's bytes, but got ${describeValue(model)}. A path or a URL goes in modelPath.`,
  );
}

/** Checks the options, and opens a Pipeline. */
export function createPipeline<Made>(
  options: AnyPipelineOptions & { task?: string },
  open: (source: ModelSource) => Promise<Made>,
): Promise<Made> {
  const checkAndOpen = async (): Promise<Made> => {
    checkOptions('Pipeline.create', options, ['task', 'modelPath', 'model', ...LOAD_OPTIONS]);
    checkLoadOptions(options);
    const source = sourceIn(options);
    if (options.maxQueue !== Infinity) checkPositiveInteger('maxQueue', options.maxQueue ?? 1);
    if (options.task !== undefined && !isImageTask(options.task)) canonicalTask(options.task);
    return open(source);
  };
  // Without this, a forgotten await would end in "predict is not a function".
  const remind = (): never => {
    throw new InputError('Pipeline.create returns a Promise. Write `await Pipeline.create(...)`.');
  };
  return Object.defineProperty(checkAndOpen(), 'predict', { value: remind });
}

/** What the Pipelines of both entry points do, once they are open. */
export class BasePipeline<Name extends TextTask = TextTask> {
  private readonly gate: Gate;
  private readonly slicer = new Slicer();
  private readonly sentenceSettings: SentenceSettings;
  private readonly warned = new Set<string>();

  protected constructor(
    readonly task: Name,
    private readonly runner: TaskRunner,
    limits: QueueLimits | number,
  ) {
    this.gate = new Gate(typeof limits === 'number' ? { maxQueue: limits } : limits);
    this.sentenceSettings = sentenceSettingsIn(runner.config);
  }

  /** @internal */
  get [INTERNALS](): TextInternals {
    return {
      gate: this.gate,
      runner: this.runner,
      dimensions: this.dimensions,
      yieldToEventLoop: host.yieldToEventLoop.bind(host),
      predict: (task, inputs, options, adjustments) =>
        this.call(SERVED_TASKS[task], inputs, options, adjustments),
    };
  }

  /** Which engine runs the model. */
  get backend(): Backend {
    return this.runner.backend ?? 'native';
  }

  /** The most tokens that it reads of one input, with the special ones and any prompt. */
  get maxLength(): number {
    return this.task === 'masked-language-modeling' ? this.runner.maxTokens : this.runner.maxLength;
  }

  /** How many values an embedder's vectors have, unless `truncateDim` is given. */
  get dimensions(): Name extends 'feature-extraction' ? number : undefined {
    const own = this.sentenceSettings.truncateDim ?? this.runner.width;
    return (this.task === 'feature-extraction' ? own : undefined) as this['dimensions'];
  }

  /** The tokens of a whole text, counted as `maxLength` is. */
  countTokens(text: string, options?: Pick<PredictOptions, 'promptName' | 'prompt'>): Promise<number>;
  countTokens(
    texts: readonly string[],
    options?: Pick<PredictOptions, 'promptName' | 'prompt'>,
  ): Promise<number[]>;
  async countTokens(texts: unknown, given?: PredictOptions): Promise<unknown> {
    const options = typeof given === 'object' ? given : {};
    checkOptions('countTokens', options, ['promptName', 'prompt']);
    const counts = await countTokens(this.runner, [...toList(texts)], options);
    return Array.isArray(texts) ? counts : counts[0];
  }

  /** A warning quotes no text, since logs may keep it. */
  private onCutFor({ tooLong }: AnyOptions): Runner['onCut'] {
    if (tooLong === 'refuse') {
      return (text, kept) => {
        throw new InputError(`${describeCut(text, kept)} Shorten it, or let tooLong be 'cut' or 'split'.`);
      };
    }
    if (tooLong !== undefined || this.warned.has('cut')) return undefined;
    return (_, kept) =>
      this.warnOnce(
        'cut',
        `A text has more than the ${kept} tokens that the model reads, so the rest is left out. Choose with tooLong: 'cut', 'refuse' or 'split'.`,
      );
  }

  private warnOnce(subject: string, message: string): void {
    if (!this.warned.has(subject)) host.warn(message);
    this.warned.add(subject);
  }

  private async answer(
    task: ServedTask,
    inputs: readonly unknown[],
    options: AnyOptions,
    { onTokens, ...adjustments }: Adjustments = {},
  ): Promise<unknown[]> {
    const { signal, precision, ranges } = options;
    const pack =
      precision === undefined && ranges === undefined ? undefined : packerFor(precision ?? 'float32', ranges);
    const misuse = misuseOf(this.sentenceSettings, options, inputs);
    if (misuse) this.warnOnce(misuse, misuse);
    const runner: Runner = {
      ...this.runner,
      onCut: this.onCutFor(options),
      ...adjustments,
      signal,
      logits: (sequences, keep) => {
        if (onTokens) for (const { length } of sequences) onTokens(length);
        return this.runner.logits(sequences, keep, signal);
      },
    };
    const results = await task.predict(runner, inputs, options);
    return pack ? mapInTurns(results as Float32Array[], pack, signal) : results;
  }

  private async answerInPieces(
    task: ServedTask,
    texts: readonly unknown[],
    options: AnyOptions,
  ): Promise<Piece<unknown>[][]> {
    const spans = await splitTexts({ ...this.runner, maxLength: this.maxLength }, texts, options);
    const pieces = spans.flatMap((own, at) =>
      own.map(({ start, end }) => (texts[at] as string).slice(start, end)),
    );
    const tokens = pieces.map(() => this.maxLength);
    const results = await new Slicer().answer(pieces, tokens, options.signal, (slice) =>
      this.answer(task, slice, options),
    );
    results.reverse();
    return spans.map((own) => own.map((span) => ({ ...span, result: results.pop() })));
  }

  private call(
    task: ServedTask,
    inputs: readonly unknown[],
    options: AnyOptions,
    adjustments?: Adjustments,
  ): Promise<unknown[]> {
    const { signal } = options;
    const splits = options.tooLong === 'split';
    const longest = splits || task.readsWholeTexts ? Infinity : this.maxLength;
    const tokens = inputs.map((input) => estimatedTokens(input, longest));
    const answerSlice = (slice: readonly unknown[]): Promise<unknown[]> =>
      splits ? this.answerInPieces(task, slice, options) : this.answer(task, slice, options, adjustments);
    return this.gate.pass(signal, () => this.slicer.answer(inputs, tokens, signal, answerSlice), sum(tokens));
  }

  /** One result for one input; an array of them for an array. */
  predict<Kind extends Precision>(
    text: string,
    options: SplitOptions & PackingOptions<Kind>,
  ): Promise<Piece<VectorOf<Kind>>[]>;
  predict<Kind extends Precision>(
    texts: readonly string[],
    options: SplitOptions & PackingOptions<Kind>,
  ): Promise<Piece<VectorOf<Kind>>[][]>;
  predict<Kind extends Precision>(
    text: string,
    options: PredictOptions & PackingOptions<Kind>,
  ): Promise<VectorOf<Kind>>;
  predict<Kind extends Precision>(
    texts: readonly string[],
    options: PredictOptions & PackingOptions<Kind>,
  ): Promise<VectorOf<Kind>[]>;
  predict(text: string, options: SplitOptions): Promise<Piece<TaskOutput<Name>>[]>;
  predict(texts: readonly string[], options: SplitOptions): Promise<Piece<TaskOutput<Name>>[][]>;
  predict(input: TaskInput<Name>, options?: PredictOptions): Promise<TaskOutput<Name>>;
  predict(inputs: readonly TaskInput<Name>[], options?: PredictOptions): Promise<TaskOutput<Name>[]>;
  predict(
    inputs: TaskInput<Name> | readonly TaskInput<Name>[],
    options?: PredictOptions,
  ): Promise<TaskOutput<Name> | TaskOutput<Name>[]>;
  async predict(inputs: unknown, given?: AnyOptions): Promise<unknown> {
    const list = Array.from(toList(inputs), snapshotOf);
    const task: ServedTask =
      SERVED_TASKS[this.runner.isTaskNamed ? this.task : taskForInput(this.task, list[0])];
    // `texts.map(predict)` passes an index here.
    const options = typeof given === 'object' ? given : {};
    if (options === given) checkFor(task, options);
    if (this.task === 'text-ranking' && typeof list[0] === 'string') {
      throw new InputError(
        'This model is a reranker, so give it { query, documents }, and not a text alone.',
      );
    }
    const results = await this.call(task, list, { ...options });
    return Array.isArray(inputs) ? results : results[0];
  }

  /** Answers the calls that it has accepted, and then frees an exported model's memory and threads. */
  close(): Promise<void> {
    return this.gate.close(() => this.runner.close());
  }
}
