import type { Tensor } from '../tensor/tensor.js';
import * as F from './loss-functions.js';
import { Module } from './module.js';

type LossFunction<Options> = (input: Tensor, target: Tensor, options?: Options) => Tensor;

/** A loss function of `nn.functional`, with its options fixed. */
abstract class Loss<Options> extends Module {
  protected abstract readonly compute: LossFunction<Options>;

  constructor(readonly options?: Options) {
    super();
  }

  forward(input: Tensor, target: Tensor): Tensor {
    return this.compute(input, target, this.options);
  }
}

/** `-log(softmax(input)[target])`, for logits `[N, C, ...]` and classes `[N, ...]`. */
export class CrossEntropyLoss extends Loss<F.CrossEntropyOptions> {
  protected readonly compute: LossFunction<F.CrossEntropyOptions> = F.crossEntropy;
}

/** `-input[target]`, for log-probabilities `[N, C, ...]` and classes `[N, ...]`. */
export class NLLLoss extends Loss<F.NllLossOptions> {
  protected readonly compute: LossFunction<F.NllLossOptions> = F.nllLoss;
}

/** `(input - target)^2`. */
export class MSELoss extends Loss<F.LossOptions> {
  protected readonly compute: LossFunction<F.LossOptions> = F.mseLoss;
}

/** `|input - target|`. */
export class L1Loss extends Loss<F.LossOptions> {
  protected readonly compute: LossFunction<F.LossOptions> = F.l1Loss;
}

/** Binary cross-entropy of `sigmoid(input)` against targets from 0 to 1. */
export class BCEWithLogitsLoss extends Loss<F.BinaryCrossEntropyOptions> {
  protected readonly compute: LossFunction<F.BinaryCrossEntropyOptions> = F.binaryCrossEntropyWithLogits;
}

/** `target * (log(target) - input)`, where `input` holds log-probabilities. */
export class KLDivLoss extends Loss<F.KlDivOptions> {
  protected readonly compute: LossFunction<F.KlDivOptions> = F.klDiv;
}
