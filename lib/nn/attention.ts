import * as F from './functional.js';
import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { empty, where } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { ABILITIES, type Abilities } from './abilities.js';
import { constant_, xavierUniform_ } from './init.js';
import { Linear } from './linear.js';
import { Module } from './module.js';
import { Parameter } from './parameter.js';
import { constantParameter, PLACEMENT, type Placement } from './weights.js';

/** As in PyTorch's layer, a boolean mask is true where attention is *not* allowed. */
export interface AttentionMasks {
  /** `[N, S]`. */
  keyPaddingMask?: Tensor;
  /** `[L, S]`. */
  attnMask?: Tensor;
}

/**
 * Multi-head attention over `[L, N, E]`, or `[N, L, E]` with `batchFirst`. `forward` returns the
 * output alone, without the attention weights.
 */
export class MultiheadAttention extends Module {
  in_proj_weight: Parameter;
  in_proj_bias: Parameter | null;
  out_proj: Linear;
  readonly dropout: number;
  readonly batchFirst: boolean;

  constructor(
    readonly embedDim: number,
    readonly numHeads: number,
    options: Placement & { dropout?: number; bias?: boolean; batchFirst?: boolean } = {},
  ) {
    super();
    checkOptions('MultiheadAttention', options, ['dropout', 'bias', 'batchFirst', ...PLACEMENT]);
    if (embedDim % numHeads !== 0) {
      throw new InputError(`${numHeads} heads do not divide an embedding of ${embedDim}.`);
    }
    const { dropout = 0, bias = true, batchFirst = false, ...placement } = options;
    this.dropout = dropout;
    this.batchFirst = batchFirst;
    this.out_proj = new Linear(embedDim, embedDim, { bias, ...placement });
    if (this.out_proj.bias) constant_(this.out_proj.bias, 0);
    this.in_proj_weight = new Parameter(xavierUniform_(empty([3 * embedDim, embedDim], placement)));
    this.in_proj_bias = bias ? constantParameter([3 * embedDim], 0, placement) : null;
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    return { weights: { in_proj_weight: 'product' } };
  }

  forward(query: Tensor, key: Tensor = query, value: Tensor = key, masks: AttentionMasks = {}): Tensor {
    checkOptions('MultiheadAttention.forward', masks, ['keyPaddingMask', 'attnMask']);
    return tidy(() => {
      const weights = this.in_proj_weight.chunk(3);
      const biases = this.in_proj_bias?.chunk(3);
      const [q, k, v] = [query, key, value].map((input, index) => {
        const projected = F.linear(
          this.batchFirst ? input : input.transpose(0, 1),
          weights[index],
          biases?.[index],
        );
        return projected.reshape(projected.size(0), projected.size(1), this.numHeads, -1).transpose(1, 2);
      });
      const penalties = [masks.attnMask, masks.keyPaddingMask?.unsqueeze(1).unsqueeze(1)]
        .filter((mask) => mask !== undefined)
        .map((mask) => (mask.dtype === 'bool' ? where(mask, -Infinity, 0) : mask).to(q.dtype));
      const attended = F.scaledDotProductAttention(q, k, v, {
        attnMask: penalties.length > 0 ? penalties.reduce((a, b) => a.add(b)) : null,
        dropoutP: this.training ? this.dropout : 0,
      });
      const output = this.out_proj.forward(attended.transpose(1, 2).flatten(2));
      return this.batchFirst ? output : output.transpose(0, 1);
    });
  }
}
