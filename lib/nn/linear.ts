import { checkOptions } from '../common/objects.js';
import { randn } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import * as F from './functional.js';
import { Module } from './module.js';
import { Parameter } from './parameter.js';
import { PLACEMENT, type Placement, weightAndBias } from './weights.js';

/** `y = x @ weight.T + bias`, from `[..., inFeatures]` to `[..., outFeatures]`. */
export class Linear extends Module {
  weight: Parameter;
  bias: Parameter | null;

  constructor(
    readonly inFeatures: number,
    readonly outFeatures: number,
    options: Placement & { bias?: boolean } = {},
  ) {
    super();
    checkOptions('Linear', options, ['bias', ...PLACEMENT]);
    [this.weight, this.bias] = weightAndBias([outFeatures, inFeatures], outFeatures, options);
  }

  forward(input: Tensor): Tensor {
    return F.linear(input, this.weight, this.bias);
  }
}

/** Looks integers `[...]` up as rows `[..., embeddingDim]`. Row `paddingIdx` starts at 0 and gets no gradient. */
export class Embedding extends Module {
  weight: Parameter;
  readonly paddingIdx: number | undefined;

  constructor(
    readonly numEmbeddings: number,
    readonly embeddingDim: number,
    options: Placement & { paddingIdx?: number } = {},
  ) {
    super();
    checkOptions('Embedding', options, ['paddingIdx', ...PLACEMENT]);
    const { paddingIdx, ...placement } = options;
    this.paddingIdx = paddingIdx !== undefined && paddingIdx < 0 ? paddingIdx + numEmbeddings : paddingIdx;
    this.weight = tidy(() => {
      const rows = randn([numEmbeddings, embeddingDim], placement);
      if (paddingIdx !== undefined) rows.select(0, paddingIdx).zero_();
      return new Parameter(rows);
    });
  }

  forward(indices: Tensor): Tensor {
    return F.embedding(indices, this.weight, { paddingIdx: this.paddingIdx });
  }
}
