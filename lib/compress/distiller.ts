// Trains a student towards the original for some seconds, on every rank.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { relativeError } from '../algorithms/distillation/loss.js';
import type { Autocast } from '../algorithms/thinning/curvature.js';
import { keptFeaturesOf } from '../algorithms/thinning/hidden-size.js';
import { deriveSeed, range, sum } from '../common/numbers.js';
import { deviceOfRank } from '../distributed/environment.js';
import type { ProcessGroup } from '../distributed/process-group.js';
import { prunableParameters } from '../match/parameters.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { clipGradNorm } from '../nn/utils.js';
import { AdamW } from '../optim/adam.js';
import { randn } from '../tensor/create.js';
import type { Device } from '../tensor/device.js';
import { discarding, tidy, untracked, withGrad } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { autocastFor } from '../training/precision.js';
import { hasLongTexts, multipliedWeights } from './data/set-sizes.js';
import type { Workload } from './data/workload.js';
import { asReadBy } from './students/reading.js';
import { type Blueprint, blueprintOf, rebuilt } from './students/rebuild.js';
import { activationsOf, type TeacherBatch, TeacherBatches } from './teacher-batches.js';

/** Of the hidden states' error, beside the results'. */
export const STATE_GAIN = 0.3;
const WARM_UP_SHARE = 0.08;
/** Of a run of training. The rest goes to finding how much of it to keep, on some unseen batches. */
const STEPS_SHARE = 0.96;
const PROBES = { least: 2, most: 24, perStep: 0.04, toCompare: 4, ofLongTexts: 8 };
/** At a good rate, the lowest loss lies about this far along the way that training went. */
const USUAL_LOWEST = 0.78;
const RATE_CHANGE = { least: 0.33, most: 2 };
/** A smaller model's products are too small to gain from bfloat16. */
const FEWEST_WEIGHTS_FOR_BF16 = 1e6;
/** A weight with more zeros than this was pruned, and they stay. */
const SPARSE_SHARE = 0.3;

/** What the first rank tells the others of the next student. */
interface Assignment extends Blueprint {
  seconds: number;
}

/** What one run of training did. */
export interface TrainingRun {
  steps: number;
  /** The mean over its last steps. */
  loss: number;
  learningRate: number;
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
  const isSparse = ([, weight]: [string, Tensor]): boolean =>
    untracked(() => weight.countNonzero().item() < (1 - SPARSE_SHARE) * weight.numel());
  return new Map(prunableParameters(model).filter(isSparse));
}

/** A student with larger patches shares only the class token with its teacher. */
function stateError(state: Tensor, wanted: Tensor): Tensor {
  const hasSameTokens = state.ndim < 3 || state.size(1) === wanted.size(1);
  return hasSameTokens
    ? relativeError(state, wanted)
    : relativeError(state.select(1, 0), wanted.select(1, 0));
}

/** Frees a model's tensors now. */
export function release(model: Module): void {
  for (const [, values] of model.namedState()) values.dispose();
}

/** Trains students on a teacher's results. */
export class Distiller {
  readonly device: Device;
  readonly usesBf16: boolean;
  readonly autocast: Autocast;
  /** Larger models need smaller steps. */
  private learningRate: number;
  private readonly probes: TeacherBatch[] = [];
  private readonly batches: TeacherBatches;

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
    this.learningRate = Math.min(2e-3, 0.3 * multipliedWeights(model) ** -0.5);
    const teacher = this.device === 'cpu' ? model : model.clone().to(this.device);
    this.batches = new TeacherBatches(workload, teacher, this.autocast, deriveSeed(seed, group.rank));
  }

  private lossOn(student: Module, whole: TeacherBatch): Tensor {
    const batch = asReadBy(student, whole, this.autocast);
    const { results, states } = activationsOf(student, batch.inputs, this.autocast);
    const onDevice = (values: Tensor): Tensor => values.to(this.device);
    const kept = keptFeaturesOf(student, this.workload.model);
    const wanted = batch.states.map((state) => onDevice(kept ? state.indexSelect(-1, kept) : state));
    const errors = states.map((state, at) => stateError(state, wanted[at]));
    const imitation = this.workload.imitationLoss(results, batch.results.map(onDevice));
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

  private lossOnProbes(student: Module, count: number): number {
    const lossOn = (probe: TeacherBatch): number =>
      this.workload
        .imitationLoss(
          activationsOf(student, asReadBy(student, probe, this.autocast).inputs, this.autocast).results,
          probe.results.map((result) => result.to(this.device)),
        )
        .item();
    return sum(this.probes.slice(0, count).map((probe) => untracked(() => lossOn(probe))));
  }

  /**
   * Training both learns and adds noise. Along the line from the weights before it to those after, the loss on unseen
   * batches is about a parabola. Moves the student to its lowest point, and suits the next rate to where that was.
   */
  private async settle(
    student: Module,
    parameters: Tensor[],
    before: Tensor[],
    steps: number,
  ): Promise<void> {
    const count = Math.min(PROBES.most, Math.max(PROBES.least, Math.round(PROBES.perStep * steps)));
    while (this.probes.length < count) this.probes.push(await this.batches.unseen());
    discarding(() => {
      const changes = parameters.map((parameter, at) => parameter.sub(before[at]));
      const moveTo = (share: number): void =>
        parameters.forEach((parameter, at) =>
          parameter.copy_(before[at]).add_(changes[at], { alpha: share }),
        );
      const losses = [0, 0.5, 1].map((share) => {
        moveTo(share);
        return this.lossOnProbes(student, count);
      });
      const [first, middle, last] = this.group.sumNumbers(losses);
      const bend = 2 * (first - 2 * middle + last);
      const lowest = bend > 0 ? (first - last + bend) / (2 * bend) : Number(last < first);
      if (lowest > 0) moveTo(Math.min(1, lowest));
      else parameters.forEach((parameter, at) => parameter.copy_(before[at]));
      const change = (Math.max(0, lowest) / USUAL_LOWEST) ** 2;
      this.learningRate *= Math.min(RATE_CHANGE.most, Math.max(RATE_CHANGE.least, change));
    });
  }

  /** The rate rises briefly, and falls to zero as the time runs out. Dropout is off, and batch norms keep their statistics. */
  private async train(
    student: Module,
    seconds: number,
    signal?: AbortSignal,
    onStep?: (loss: number) => void,
  ): Promise<TrainingRun> {
    const { group } = this;
    student.to(this.device);
    discarding(() => group.broadcast(student.namedState().map(([, values]) => values)));
    const parameters = this.trainedParameters(student);
    const optimizer = new AdamW(parameters, { betas: [0.9, 0.98], weightDecay: 0 });
    const masks = [...sparseWeightsOf(student).values()].map((weight) => ({
      weight,
      mask: untracked(() => weight.ne(0)),
    }));
    const before = untracked(() => parameters.map((parameter) => parameter.clone()));
    const start = performance.now();
    const run = { steps: 0, loss: NaN, learningRate: this.learningRate };
    for (let last = start; ; run.steps++) {
      const now = performance.now();
      const [done] = group.gather(signal?.aborted ? 1 : (now - start) / 1000 / (STEPS_SHARE * seconds));
      if (done >= 1) break;
      const batch = await this.batches.next((now - last) / 1000);
      last = now;
      optimizer.paramGroups[0].lr =
        this.learningRate * Math.min(done / WARM_UP_SHARE, (1 - done) / (1 - WARM_UP_SHARE));
      const loss = tidy(() =>
        withGrad(() => {
          const own = this.lossOn(student, batch);
          own.backward();
          group.averageGradients(parameters);
          clipGradNorm(parameters, 1);
          optimizer.step();
          optimizer.zeroGrad();
          return own.item();
        }),
      );
      discarding(() => masks.map(({ weight, mask }) => weight.mul_(mask)));
      run.loss = run.steps === 0 ? loss : run.loss + (loss - run.loss) / Math.min(30, run.steps + 1);
      onStep?.(run.loss);
      await yieldToEventLoop();
    }
    const [isStopped] = group.gather(signal?.aborted ?? false);
    if (!isStopped) await this.settle(student, parameters, before, run.steps);
    for (const copy of before) copy.dispose();
    student.to('cpu');
    return run;
  }

  /** How far a student's results are from the teacher's, on some batches that nothing trains on. */
  async probe(student: Module): Promise<number> {
    // Some techniques change only the longest texts, which a few random batches may lack.
    const isLong = hasLongTexts(this.workload);
    const count = isLong ? PROBES.ofLongTexts : PROBES.toCompare;
    if (isLong && this.probes.length === 0) {
      this.probes.push(...(await this.batches.unseenOfAllLengths(count)));
    }
    while (this.probes.length < count) this.probes.push(await this.batches.unseen());
    const loss = this.lossOnProbes(student.to(this.device), count);
    student.to('cpu');
    return loss;
  }

  /** On the first rank. */
  distil(
    student: Module,
    seconds: number,
    signal?: AbortSignal,
    onStep?: (loss: number) => void,
  ): Promise<TrainingRun> {
    this.group.gather<Assignment>({ ...blueprintOf(student), seconds });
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
      const student = rebuilt(this.workload.model, assignment);
      await this.train(student, assignment.seconds);
      release(student);
    }
  }
}
