// Trains a copy of the encoder, within some seconds.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { quickUniform, range } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';
import { multipliedWeights } from '../compress/data/set-sizes.js';
import { sparseWeightsOf } from '../compress/distiller.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { clipGradNorm } from '../nn/utils.js';
import { AdamW } from '../optim/adam.js';
import { unitLength } from '../tasks/feature-extraction/training.js';
import { eye } from '../tensor/create.js';
import { discarding, tidy, untracked, withGrad } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { labelLoss } from './heads.js';
import type { Material } from './material.js';
import { headLayerOf, vectorsAndLogits } from './vectors.js';

const BATCH_SIZE = 32;
const WARM_UP_SHARE = 0.1;
/** The head's learning rate is this times its weights' mean size. */
const HEAD_RATE = 0.005;
/** A head that was fitted to these very rows is sure of them, and would leave the encoder nothing to learn. */
const HEAD_SOFTENING = { oneLabel: 0.5, labelSets: 0.4 };
/** More would learn the rows by heart. Rare labels of a set take longer. */
const ENOUGH_STEPS = { oneLabel: 260, labelSets: 500 };
/** Of cosines; and how many rows of one class come together in a batch. */
const CONTRAST = { sharpness: 10, alike: 4 };

/** One way to train. */
export interface Method {
  name: string;
  /** The encoder's learning rate is this over the root of its weights' number. */
  rate: number;
  /** It gains nothing from more steps. */
  mostSteps(rows: number, material: Material): number;
  /** One pass over some examples. */
  order(positions: number[], material: Material, uniform: () => number): number[];
  loss(outputs: { vectors: Tensor; logits: Tensor }, targets: Tensor, material: Material): Tensor;
}

function shuffled<Item>(items: readonly Item[], uniform: () => number): Item[] {
  const keys = items.map(uniform);
  return range(items.length)
    .sort((a, b) => keys[a] - keys[b])
    .map((at) => items[at]);
}

const stepsFor = (rows: number, epochs: number): number => Math.ceil((epochs * rows) / BATCH_SIZE);

/** The encoder and its head learn the labels together. */
export const FINE_TUNING: Method = {
  name: 'fine-tuning',
  rate: 0.5,
  mostSteps(rows, { hasLabelSets }) {
    const enough = ENOUGH_STEPS[hasLabelSets ? 'labelSets' : 'oneLabel'];
    return Math.max(stepsFor(rows, 3), Math.min(enough, stepsFor(rows, 15)));
  },
  order: (positions, _, uniform) => shuffled(positions, uniform),
  loss: ({ logits }, targets, { hasLabelSets }) =>
    labelLoss(logits.mul(HEAD_SOFTENING[hasLabelSets ? 'labelSets' : 'oneLabel']), targets, hasLabelSets),
};

/** Vectors of one class are drawn together, and others apart, as in SetFit (Tunstall et al., 2022; Khosla et al., 2020). */
export const CONTRASTIVE_TUNING: Method = {
  name: 'contrastive tuning',
  rate: 0.12,
  mostSteps: (rows) => Math.max(20, stepsFor(rows, 4)),
  order(positions, { examples }, uniform) {
    const byClass = new Map<number | undefined, number[]>();
    for (const at of shuffled(positions, uniform)) {
      getOrAdd(byClass, examples[at].classes?.[0], () => []).push(at);
    }
    const groups = [...byClass.values()].flatMap((rows) => {
      const count = Math.ceil(rows.length / CONTRAST.alike);
      return range(count).map((group) => rows.filter((_, at) => at % count === group));
    });
    return shuffled(groups, uniform).flat();
  },
  loss({ vectors }, targets) {
    const directions = unitLength(vectors);
    const itself = eye(vectors.size(0));
    const likeness = directions.matmul(directions.t()).mul(CONTRAST.sharpness).sub(itself.mul(1e4));
    const isAlike = targets.matmul(targets.t()).sub(itself);
    return likeness.logSoftmax(1).mul(isAlike).sum(1).div(isAlike.sum(1).clamp(1)).mean().neg();
  },
};

/** What to train on, and for how long. The run ends with its steps or its seconds, whichever comes first. */
export interface Course {
  material: Material;
  method: Method;
  positions: number[];
  targetsOf(positions: readonly number[]): Tensor;
  steps: number;
  seconds: number;
  seed: number;
  signal?: AbortSignal;
}

/** The table of words stays as it is, since a batch has few of its rows. */
function optimizerFor(model: Module, { rate }: Method): { optimizer: AdamW; rates: number[] } {
  const head = headLayerOf(model);
  const words = `${abilitiesOf(model).tables?.words}.weight`;
  for (const [name, parameter] of model.namedParameters()) if (name === words) parameter.requiresGrad = false;
  const ofHead = head.parameters();
  const others = model
    .parameters()
    .filter((parameter) => parameter.requiresGrad && !ofHead.includes(parameter));
  const headSize = untracked(() => head.weight.abs().mean().item());
  return {
    optimizer: new AdamW([{ params: others }, { params: ofHead }], { weightDecay: 0 }),
    rates: [rate / Math.sqrt(multipliedWeights(model)), HEAD_RATE * headSize],
  };
}

/** In place, with its zeros kept. The rate rises briefly, and falls to zero at the end. Returns the steps that it took. */
export async function tune(model: Module, course: Course): Promise<number> {
  const { material, method, positions, steps, seconds, seed, signal } = course;
  const { optimizer, rates } = optimizerFor(model, method);
  const masks = [...sparseWeightsOf(model).values()].map((weight) => ({
    weight,
    mask: untracked(() => weight.ne(0)),
  }));
  const uniform = quickUniform(seed);
  const start = performance.now();
  const waiting: number[] = [];
  // Batch norms keep their statistics.
  model.train(material.kind === 'text');
  let step = 0;
  for (; !signal?.aborted; step++) {
    const done = Math.max((step + 0.5) / steps, (performance.now() - start) / 1000 / seconds);
    if (done >= 1) break;
    if (waiting.length < BATCH_SIZE) {
      for (const at of method.order(positions, material, uniform)) waiting.push(at);
    }
    const batch = waiting.splice(0, BATCH_SIZE);
    const inputs = await material.batch(batch, seed + step);
    const share = Math.min(done / WARM_UP_SHARE, (1 - done) / (1 - WARM_UP_SHARE));
    for (const [at, group] of optimizer.paramGroups.entries()) group.lr = share * rates[at];
    tidy(() =>
      withGrad(() => {
        method.loss(vectorsAndLogits(model, inputs), course.targetsOf(batch), material).backward();
        clipGradNorm(model.parameters(), 1);
        optimizer.step();
        optimizer.zeroGrad();
      }),
    );
    discarding(() => masks.map(({ weight, mask }) => weight.mul_(mask)));
    await yieldToEventLoop();
  }
  model.eval();
  return step;
}

/** The passes over some rows that so many steps amount to. */
export const epochsOf = (steps: number, rows: number): number => (steps * Math.min(rows, BATCH_SIZE)) / rows;
