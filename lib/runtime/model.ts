import { checkText } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { Executor } from './executor.js';
import { DEFAULT_QUEUE, Gate } from './gate.js';
import { type ModelInputs, type ModelOutputs, runOnArrays, runOnTokens } from './model-inputs.js';
import { isForText } from './program-file.js';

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

  /** `threads` is by default every core that the process may use, and `maxQueue` 4096 unanswered calls. */
  static async load(folder: string, options: { threads?: number; maxQueue?: number } = {}): Promise<Model> {
    checkText("The model's folder", folder);
    checkOptions('Model.load', options, ['threads', 'maxQueue']);
    const gate = new Gate(options.maxQueue ?? DEFAULT_QUEUE);
    return new Model(await Executor.open(folder, options.threads), gate);
  }

  /** The loops that run: `vnni`, `avxvnni`, `avx2`, `dotprod` or `baseline`. */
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
    return this.gate.pass(signal, () =>
      isForText(signature)
        ? runOnTokens(executor, signature, inputs, signal)
        : runOnArrays(executor, signature, inputs, signal),
    );
  }

  /** Frees the weights and the threads now. */
  close(): Promise<void> {
    return this.executor.close();
  }
}
