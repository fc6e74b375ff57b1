import type { Backend } from './engine/engine.js';
import { Executor } from './engine/executor.js';
import { DEFAULT_QUEUE, Gate } from './engine/gate.js';
import { areBytes, openStoredModel } from './format/open.js';
import { isForText } from './format/signature.js';
import { checkLoadOptions, LOAD_OPTIONS, type LoadOptions } from './load-options.js';
import { type ModelInputs, type ModelOutputs, runOnArrays, runOnTokens } from './model-inputs.js';
import { checkText, memberOf } from './support/errors.js';
import { checkOptions } from './support/objects.js';

/**
 * An exported model, by typed arrays. It needs no libtorch. Concurrent calls are batched together.
 *
 * @example
 * ```ts
 * import { Model } from 'sparsetorch/runtime';
 *
 * const model = await Model.load('served-images');
 * const { output } = await model.run({ input: { data: new Float32Array(28 * 28), shape: [1, 1, 28, 28] } });
 * ```
 */
export class Model {
  private constructor(
    private readonly executor: Executor,
    private readonly gate: Gate,
  ) {}

  /**
   * `source` is a model's folder, its `runtime.safetensors`, the URL of either, or that file's bytes.
   * `maxQueue` is 4096 by default.
   */
  static async load(
    source: string | URL | Uint8Array | ArrayBuffer,
    options: LoadOptions = {},
  ): Promise<Model> {
    if (!areBytes(source) && !(source instanceof URL)) checkText("The model's folder", source);
    checkOptions('Model.load', options, LOAD_OPTIONS);
    checkLoadOptions(options);
    const gate = new Gate({ ...options, maxQueue: options.maxQueue ?? DEFAULT_QUEUE });
    const stored = await openStoredModel(source, options.onProgress);
    return new Model(await Executor.load(stored, options.threads, options.backend), gate);
  }

  /** Which engine runs the model. */
  get backend(): Backend {
    return this.executor.backend;
  }

  /** The loops that run: `vnni`, `avxvnni`, `avx2`, `i8mm`, `dotprod`, `relaxed_dot` or `baseline`. */
  get instructionSet(): string {
    return this.executor.instructionSet;
  }

  /** The inputs that `run` needs, by name. `null` is any size. */
  get inputs(): Record<string, (number | null)[]> {
    const { signature } = this.executor;
    if (isForText(signature)) return { input_ids: [null, null] };
    return Object.fromEntries(signature.inputs.map(({ name, shape }) => [name, [null, ...shape]]));
  }

  /** The outputs by name. */
  async run(inputs: ModelInputs, options: { signal?: AbortSignal } = {}): Promise<ModelOutputs> {
    checkOptions('Model.run', options, ['signal']);
    const { executor } = this;
    const { signature } = executor;
    const { signal } = options;
    return this.gate.pass(
      signal,
      () =>
        isForText(signature)
          ? runOnTokens(executor, signature, inputs, signal)
          : runOnArrays(executor, signature, inputs, signal),
      Number(memberOf(memberOf(memberOf(inputs, 'input_ids'), 'data'), 'length')) || 0,
    );
  }

  /** Answers the calls that it has accepted, and then frees the weights and the threads. */
  close(): Promise<void> {
    return this.gate.close(() => this.executor.close());
  }
}
