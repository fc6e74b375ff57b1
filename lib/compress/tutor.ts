// Trains a student towards the original for some seconds, on every rank.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import type { Autocast } from '../algorithms/thinning/curvature.js';
import { removeLayer, restoreShapes } from '../algorithms/thinning/surgery.js';
import { deriveSeed, range } from '../common/numbers.js';
import { deviceOfRank } from '../distributed/environment.js';
import type { ProcessGroup } from '../distributed/process-group.js';
import { prunableParameters } from '../match/parameters.js';
import { abilitiesOf } from '../nn/abilities.js';
import { type Heritage, heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import { clipGradNorm } from '../nn/utils.js';
import { AdamW } from '../optim/adam.js';
import { randn } from '../tensor/create.js';
import type { Device } from '../tensor/device.js';
import { discarding, tidy, untracked, withGrad } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { autocastFor } from '../training/precision.js';
import { relativeError } from './estimate.js';
import { multipliedWeights } from './exam-sizes.js';
import { type Lesson, Lessons, responseOf } from './lessons.js';
import type { Workload } from './workload.js';

/** Of the hidden states' error, beside the results'. */
export const STATE_GAIN = Number(process.env.X_GAIN ?? 2);
const WARM_UP_SHARE = 0.08;
/** A smaller model's products are too small to gain from bfloat16. */
const FEWEST_WEIGHTS_FOR_BF16 = 1e6;
/** A weight with more zeros than this was pruned, and they stay. */
const SPARSE_SHARE = 0.3;

/** What the first rank tells the others of the next student. */
interface Assignment extends Pick<Heritage, 'shapes' | 'removedLayers' | 'config'> {
  seconds: number;
}

/** What a spell of training did. */
export interface Spell {
  steps: number;
  /** The mean over its last steps. */
  loss: number;
}

/** True if products take clearly less time in bfloat16 on this device. */
function gainsFromBf16(device: Device): boolean {
  const [float, half] = (['float32', 'bfloat16'] as const).map((dtype) =>
    untracked(() => {
      const matrix = randn([512, 512]).to({ device, dtype });
      const times = range(4).map(() => {
        const start = performance.now();
        matrix.matmul(matrix).sum().item();
        return performance.now() - start;
      });
      return Math.min(...times);
    }),
  );
  return device !== 'cpu' || half < 0.8 * float;
}

/** The weights that were pruned in blocks, by name. */
export function sparseWeightsOf(model: Module): Map<string, Tensor> {
  const isSparse = ([, weight]: [string, Tensor]): boolean => untracked(() => weight.countNonzero().item() < (1 - SPARSE_SHARE) * weight.numel());
  return new Map(prunableParameters(model).filter(isSparse));
}

/** Frees a model's tensors now. */
export function release(model: Module): void {
  for (const [, values] of model.namedState()) values.dispose();
}

/** The teacher, its lessons, and the way that students learn them. */
export class Tutor {
  readonly device: Device;
  readonly usesBf16: boolean;
  readonly autocast: Autocast;
  /** Larger models need smaller steps. */
  readonly learningRate: number;
  private readonly lessons: Lessons;

  constructor(
    private readonly workload: Workload,
    private readonly group: ProcessGroup,
    device: Device,
    seed: number,
  ) {
    const { model } = workload;
    this.device = deviceOfRank(device);
    this.usesBf16 = multipliedWeights(model) >= FEWEST_WEIGHTS_FOR_BF16 && gainsFromBf16(this.device);
    this.autocast = autocastFor(this.usesBf16 ? 'bf16' : 'fp32', this.device);
    this.learningRate = Number(process.env.X_LR ?? 1) * Math.min(2e-3, multipliedWeights(model) ** -0.5);
    const teacher = this.device === 'cpu' ? model : model.clone().to(this.device);
    this.lessons = new Lessons(workload, teacher, this.autocast, deriveSeed(seed, group.rank));
  }

  private lossOn(student: Module, lesson: Lesson): Tensor {
    const { results, states } = responseOf(student, lesson.inputs, this.autocast);
    const onDevice = (values: Tensor): Tensor => values.to(this.device);
    const errors = states.map((state, at) => relativeError(state, onDevice(lesson.states[at])));
    const imitation = this.workload.imitationLoss(results, lesson.results.map(onDevice));
    return errors.reduce((loss, error) => loss.add(error, { alpha: STATE_GAIN / errors.length }), imitation);
  }

  /** The table of words stays as it is: it is most of the weights, and a batch has few of its rows. */
  private trainedParameters(student: Module): Tensor[] {
    const words = abilitiesOf(student).tables?.words;
    for (const [name, parameter] of student.namedParameters()) {
      if (name === `${words}.weight`) parameter.requiresGrad = false;
    }
    return student.parameters().filter(({ requiresGrad }) => requiresGrad);
  }

  /** The rate rises briefly, and falls to zero as the time runs out. Dropout is off, and batch norms keep their statistics. */
  private async train(student: Module, seconds: number, signal?: AbortSignal, onStep?: (loss: number) => void): Promise<Spell> {
    const { group } = this;
    student.to(this.device);
    discarding(() => group.broadcast(student.namedState().map(([, values]) => values)));
    const parameters = this.trainedParameters(student);
    const optimizer = new AdamW(parameters, { betas: [0.9, 0.98], weightDecay: 0 });
    const masks = [...sparseWeightsOf(student).values()].map((weight) => ({ weight, mask: untracked(() => weight.ne(0)) }));
    const start = performance.now();
    const spell = { steps: 0, loss: NaN };
    for (let last = start; ; spell.steps++) {
      const now = performance.now();
      const [done] = group.gather(signal?.aborted ? 1 : (now - start) / 1000 / seconds);
      if (done >= 1) break;
      const lesson = await this.lessons.next((now - last) / 1000);
      last = now;
      optimizer.paramGroups[0].lr = this.learningRate * Math.min(done / WARM_UP_SHARE, (1 - done) / (1 - WARM_UP_SHARE));
      const loss = tidy(() =>
        withGrad(() => {
          const own = this.lossOn(student, lesson);
          own.backward();
          group.averageGradients(parameters);
          clipGradNorm(parameters, 1);
          optimizer.step();
          optimizer.zeroGrad();
          return own.item();
        }),
      );
      discarding(() => masks.map(({ weight, mask }) => weight.mul_(mask)));
      spell.loss = spell.steps === 0 ? loss : spell.loss + (loss - spell.loss) / Math.min(30, spell.steps + 1);
      onStep?.(spell.loss);
      await yieldToEventLoop();
    }
    student.to('cpu');
    return spell;
  }

  /** On the first rank. */
  teach(student: Module, seconds: number, signal?: AbortSignal, onStep?: (loss: number) => void): Promise<Spell> {
    const { shapes, removedLayers, config } = heritageOf(student);
    this.group.gather<Assignment>({ shapes, removedLayers, config, seconds });
    return this.train(student, seconds, signal, onStep);
  }

  /** On the first rank: there is no further student. */
  dismiss(): void {
    this.group.gather(null);
  }

  /** On every other rank: trains along with the first, until that is done. */
  async assist(): Promise<void> {
    for (;;) {
      const [assignment] = this.group.gather<Assignment | null>(null);
      if (!assignment) return;
      const student = this.workload.model.clone();
      for (const name of assignment.removedLayers ?? []) removeLayer(student, name);
      restoreShapes(student, assignment.shapes ?? {});
      await this.train(student, assignment.seconds);
      release(student);
    }
  }
}
