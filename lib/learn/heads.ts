// Linear heads on an encoder's vectors.
import { damped } from '../algorithms/thinning/saliency.js';
import { range } from '../common/numbers.js';
import { binaryCrossEntropyWithLogits } from '../nn/loss-functions.js';
import { Parameter } from '../nn/parameter.js';
import { AdamW } from '../optim/adam.js';
import { unitLength } from '../tasks/feature-extraction/training.js';
import { zeros } from '../tensor/create.js';
import { call } from '../tensor/dispatch.js';
import { discarding, tidy, untracked, withGrad } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** The logit of a vector that points along its class's mean. */
const SHARPNESS = 20;
/** Few rows say little of a covariance, so a multiple of the mean variance is added to it. */
const DAMPING = { least: 0.2, overRows: 300 };
const FITTING = { steps: 100, rate: 0.4 };
/** For classes that are only named: how much a name counts beside the texts nearest to it, and how often those are found. */
const SELF_TRAINING = { nameShare: 0.2, sharpness: 40, rounds: 6 };

/** `logits = vectors * weight' + bias`. */
export interface Head {
  weight: Tensor;
  bias: Tensor;
}

/** `targets` has a row for each vector, with 1 for each class that holds. */
export interface Labelled {
  vectors: Tensor;
  targets: Tensor;
  /** A column: how many times each vector counts in its class's mean. */
  counts: Tensor;
  hasLabelSets: boolean;
}

/** For some vectors. */
export const logitsOf = ({ weight, bias }: Head, vectors: Tensor): Tensor =>
  vectors.matmul(weight.t()).add(bias);

/** The mean over the rows, of the loss for all of a row's classes. */
export function labelLoss(logits: Tensor, targets: Tensor, hasLabelSets: boolean): Tensor {
  if (hasLabelSets) return binaryCrossEntropyWithLogits(logits, targets).mul(targets.size(1));
  return logits.logSoftmax(1).mul(targets).sum(1).mean().neg();
}

const typicalLength = (vectors: Tensor): number => Math.sqrt(vectors.square().sum(1).mean().item()) || 1;

/**
 * Each class's logit is the likeness to its mean. Directions in which a class's own vectors vary count for less, as in
 * linear discriminant analysis.
 */
export function classMeans({ vectors, targets, counts }: Labelled): Head {
  return untracked(() => {
    const counted = targets.mul(counts);
    const means = counted.t().matmul(vectors).div(counted.sum(0).clamp(1).unsqueeze(1));
    const deviations = vectors.sub(targets.matmul(means));
    const covariance = deviations.t().matmul(deviations).div(vectors.size(0));
    const damping = Math.max(DAMPING.least, DAMPING.overRows / vectors.size(0));
    const directions = call('cholesky_solve', means.t(), damped(covariance, damping).factor).t();
    const lengths = directions.mul(means).sum(1, { keepdim: true }).clamp(1e-24).sqrt();
    const weight = directions.div(lengths).mul(SHARPNESS / lengths.mean().item());
    return { weight, bias: zeros([targets.size(1)]) };
  });
}

/** Moves each class's mean towards the unlabelled vectors that are nearest to it. */
export function meansAmong(labelled: Labelled, unlabelled: Tensor): Head {
  const { nameShare, sharpness, rounds } = SELF_TRAINING;
  return untracked(() => {
    const named = unitLength(classMeans(labelled).weight);
    const texts = unitLength(unlabelled);
    let means = named;
    for (let round = 0; round < rounds; round++) {
      const shares = texts.matmul(means.t()).mul(sharpness).softmax(1);
      // A class that no text is near stays at its name.
      const nearest = unitLength(shares.t().matmul(texts).add(named));
      means = unitLength(nearest.mul(1 - nameShare).add(named.mul(nameShare)));
    }
    return { weight: means.mul(sharpness / typicalLength(unlabelled)), bias: zeros([means.size(0)]) };
  });
}

/** Every class starts as likely as it is in the data. */
function byFrequency({ vectors, targets }: Labelled): Head {
  const shares = targets
    .sum(0)
    .add(0.5)
    .div(targets.size(0) + 1);
  return { weight: zeros([targets.size(1), vectors.size(1)]), bias: shares.div(shares.neg().add(1)).log() };
}

/**
 * Logistic regression, whose penalty is on its distance from the class means. So its logits stay low for a vector that is
 * far from all of them.
 */
export function regression(labelled: Labelled, penalty: number): Head {
  const { vectors, targets, hasLabelSets } = labelled;
  return untracked(() => {
    const start = hasLabelSets ? byFrequency(labelled) : classMeans(labelled);
    const first = logitsOf(start, vectors);
    const mean = vectors.mean(0);
    const spread = typicalLength(vectors.sub(mean));
    const centred = vectors.sub(mean).div(spread);
    const change = {
      weight: new Parameter(zeros(start.weight.shape)),
      bias: new Parameter(zeros(start.bias.shape)),
    };
    const optimizer = new AdamW(Object.values(change), { weightDecay: 0 });
    for (const step of range(FITTING.steps)) {
      optimizer.paramGroups[0].lr = FITTING.rate * (1 - step / FITTING.steps);
      tidy(() =>
        withGrad(() => {
          const loss = labelLoss(first.add(logitsOf(change, centred)), targets, hasLabelSets);
          loss.add(change.weight.square().sum(), { alpha: penalty / (2 * vectors.size(0)) }).backward();
        }),
      );
      discarding(() => optimizer.step());
      optimizer.zeroGrad();
    }
    const added = change.weight.div(spread);
    return { weight: start.weight.add(added), bias: start.bias.add(change.bias).sub(added.matmul(mean)) };
  });
}
