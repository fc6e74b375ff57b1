import type * as Tf from '@tensorflow/tfjs';
import { checkBetween } from '../common/numbers.js';
import { withDefaults } from '../common/objects.js';
import { tf } from './tf.js';

/** The learning rate, and the threshold's scale and growth. */
export interface GRDAOptions {
  lr: number;
  c: number;
  mu: number;
}

type NamedTensor = { name: string; tensor: Tf.Tensor };

/** Generalized regularized dual averaging (Chao et al., 2020), which prunes as it trains. `lr` 0.01, `c` 0, `mu` 0.7. */
export class GRDA extends tf.Optimizer {
  static readonly className: string = 'GRDA';
  learningRate: number;
  readonly c: number;
  readonly mu: number;
  private threshold = 0;
  /** In the order of the variables, as TensorFlow.js's own optimizers keep their state. */
  private accumulators: Tf.Variable[] = [];

  constructor(options: Partial<GRDAOptions> = {}) {
    super();
    const { lr, c, mu } = withDefaults<GRDAOptions>('GRDA', options, { lr: 0.01, c: 0, mu: 0.7 });
    this.learningRate = checkBetween('lr', lr, 0);
    this.c = checkBetween('c', c, 0);
    this.mu = checkBetween('mu', mu, 0);
  }

  applyGradients(gradients: Tf.NamedTensorMap | NamedTensor[]): void {
    const { learningRate: lr, c, mu } = this;
    this.incrementIterations();
    const n = this.iterations;
    this.threshold += c * lr ** (0.5 + mu) * (n ** mu - (n - 1) ** mu);
    const t = this.threshold;
    const named = Array.isArray(gradients)
      ? gradients
      : Object.entries(gradients).map(([name, tensor]) => ({ name, tensor }));
    named.forEach(({ name, tensor: gradient }, index) =>
      tf.tidy(() => {
        const weight = tf.engine().registeredVariables[name];
        this.accumulators[index] ??= tf.variable(weight.clone(), false);
        const a = this.accumulators[index];
        if (!gradient) return;
        a.assign(tf.sub(a, tf.mul(gradient, lr)));
        weight.assign(tf.sub(a, tf.clipByValue(a, -t, t)));
      }),
    );
  }

  override async getWeights(): Promise<NamedTensor[]> {
    const accumulators = this.accumulators.map((tensor, index) => ({ name: `accumulator_${index}`, tensor }));
    return [
      await this.saveIterations(),
      { name: 'threshold', tensor: tf.scalar(this.threshold) },
      ...accumulators,
    ];
  }

  override async setWeights(weights: NamedTensor[]): Promise<void> {
    const [threshold, ...accumulators] = await this.extractIterations(weights);
    [this.threshold] = await threshold.tensor.data();
    this.dispose();
    this.accumulators = accumulators.map(({ tensor }) => tf.variable(tensor, false));
  }

  override dispose(): void {
    tf.dispose(this.accumulators.splice(0));
  }

  getConfig(): Tf.serialization.ConfigDict {
    return { lr: this.learningRate, c: this.c, mu: this.mu };
  }
}

tf.serialization.registerClass(GRDA);
