import { checkBetween } from '../common/numbers.js';
import { tensor } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import * as F from './functional.js';
import { Module } from './module.js';
import { Parameter } from './parameter.js';

/** `max(0, x)`. */
export class ReLU extends Module {
  forward(input: Tensor): Tensor {
    return F.relu(input);
  }
}

/**
 * `x` where it is at least `threshold`, else 0 (Kurtz et al., 2020). A list has one for each channel.
 * The threshold is a frozen parameter, so a recipe can raise it.
 */
export class FATReLU extends Module {
  threshold: Parameter;

  constructor(threshold: number | readonly number[] = 0) {
    super();
    this.threshold = new Parameter(tensor(threshold, { dtype: 'float32' }), { requiresGrad: false });
  }

  forward(input: Tensor): Tensor {
    const { threshold } = this;
    const byChannel =
      threshold.ndim === 0 ? threshold : threshold.reshape([-1, ...input.shape.slice(2).map(() => 1)]);
    return input.maskedFill(input.lt(byChannel), 0);
  }
}

/** `min(max(0, x), 6)`. */
export class ReLU6 extends Module {
  forward(input: Tensor): Tensor {
    return F.relu6(input);
  }
}

/** `x` where it is positive, else `negativeSlope * x`. */
export class LeakyReLU extends Module {
  constructor(readonly negativeSlope: number = 0.01) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.leakyRelu(input, this.negativeSlope);
  }
}

/** `x * P(X <= x)` for a standard normal `X`. */
export class GELU extends Module {
  constructor(readonly options: { approximate?: 'none' | 'tanh' } = {}) {
    super();
  }

  forward(input: Tensor): Tensor {
    return F.gelu(input, this.options);
  }
}

/** `x * sigmoid(x)`. */
export class SiLU extends Module {
  forward(input: Tensor): Tensor {
    return F.silu(input);
  }
}

/** `1 / (1 + exp(-x))`. */
export class Sigmoid extends Module {
  forward(input: Tensor): Tensor {
    return input.sigmoid();
  }
}

/** The hyperbolic tangent. */
export class Tanh extends Module {
  forward(input: Tensor): Tensor {
    return input.tanh();
  }
}

/** `x * relu6(x + 3) / 6`. */
export class Hardswish extends Module {
  forward(input: Tensor): Tensor {
    return F.hardswish(input);
  }
}

/** `relu6(x + 3) / 6`. */
export class Hardsigmoid extends Module {
  forward(input: Tensor): Tensor {
    return F.hardsigmoid(input);
  }
}

/** `exp(x) / sum(exp(x))` along `dim`. */
export class Softmax extends Module {
  constructor(readonly dim: number = -1) {
    super();
  }

  forward(input: Tensor): Tensor {
    return input.softmax(this.dim);
  }
}

/** `x - log(sum(exp(x)))` along `dim`. */
export class LogSoftmax extends Module {
  constructor(readonly dim: number = -1) {
    super();
  }

  forward(input: Tensor): Tensor {
    return input.logSoftmax(this.dim);
  }
}

/** Returns its input. */
export class Identity extends Module {
  forward(input: Tensor): Tensor {
    return input;
  }
}

/** In training, zeroes each element with probability `p` and scales the rest by `1 / (1 - p)`. */
export class Dropout extends Module {
  constructor(public p: number = 0.5) {
    super();
    checkBetween("Dropout's p", p, 0, 1);
  }

  forward(input: Tensor): Tensor {
    return F.dropout(input, { p: this.p, training: this.training });
  }
}
