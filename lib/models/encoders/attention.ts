import { QATWrapper, type QATWrapperOptions } from '../../algorithms/quantization/qat-wrapper.js';
import { dropout, scaledDotProductAttention } from '../../nn/functional.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { isAutocastingOnCpu, withAutocast } from '../../tensor/autocast.js';
import { arange, cat, tensor, where, zeros } from '../../tensor/create.js';
import { call, isRecording } from '../../tensor/dispatch.js';
import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { EncoderConfig } from './config.js';

const MASKED = -1e4;

/** The real tokens' rows, and as many others as fill the last run. */
function rowsToKeep(isReal: Tensor, stride: number): Tensor {
  const real = isReal.nonzero().flatten();
  const missing = (stride - (real.size(0) % stride)) % stride;
  return missing === 0 ? real : cat([real, isReal.logicalNot().nonzero().flatten().slice(0, 0, missing)]);
}

/**
 * Where a batch's tokens are. When only the first token's result is wanted, padding is left out of
 * all but attention itself: in a batch of sentences, that is about half of the work.
 */
export class TokenLayout {
  /** `[N, 1, 1, L]`, true for real tokens. */
  readonly mask: Tensor;
  private readonly kept: Tensor | undefined;

  /** With `endsOnFirstTokens`, the last block computes their results alone. Packed rows come in runs of `rowStride`. */
  constructor(
    attentionMask: Tensor,
    dropsPadding: boolean,
    readonly endsOnFirstTokens: boolean = false,
    rowStride: number = 1,
  ) {
    const real = attentionMask.ne(0);
    this.mask = real.unsqueeze(1).unsqueeze(1);
    // A captured graph must not depend on this batch's lengths.
    const packs =
      dropsPadding &&
      !isRecording() &&
      real.device === 'cpu' &&
      !real.all().item() &&
      real.select(1, 0).all().item();
    this.kept = packs ? rowsToKeep(real.flatten(), rowStride) : undefined;
  }

  /** `[L, L]`: each key's position less each query's. */
  distances(): Tensor {
    const positions = this.positions();
    return positions.unsqueeze(0).sub(positions.unsqueeze(1));
  }

  /** `[L]`. */
  positions(): Tensor {
    return arange(this.mask.size(3), { device: this.mask.device });
  }

  /** From `[N, L, H]` to `[1, tokens, H]`, if padding is left out. */
  pack(padded: Tensor): Tensor {
    return this.kept ? padded.flatten(0, 1).indexSelect(0, this.kept).unsqueeze(0) : padded;
  }

  /** From packed tokens to `[N, 1, H]`. */
  firstTokens(packed: Tensor): Tensor {
    return this.unpack(packed).narrow(1, 0, 1);
  }

  unpack(packed: Tensor): Tensor {
    if (!this.kept) return packed;
    const rows = zeros([this.mask.numel(), packed.size(2)], { dtype: packed.dtype });
    return call('index_copy_', rows, 0, this.kept, packed.squeeze(0)).view(
      this.mask.size(0),
      -1,
      packed.size(2),
    );
  }
}

/** A module, so that a recipe can quantize its inputs. */
class QATMatMul extends Module {
  wrapQat: boolean = true;
  qatWrapperKwargs: QATWrapperOptions = {
    numInputs: 2,
    numOutputs: 0,
    inputQconfigs: ['asymmetric', 'symmetric'],
  };

  forward(a: Tensor, b: Tensor): Tensor {
    return a.matmul(b);
  }
}

/** How tokens' places bear on attention, beyond the mask. Heads are `[N, heads, L, width]`. */
export interface Relations {
  /** Turns queries and keys, as `[N, L, heads, width]`. */
  rotate?: (x: Tensor) => Tensor;
  /** What to add to the scaled scores. */
  bias?: (query: Tensor, key: Tensor) => Tensor;
  /** In the place of the layout's. */
  mask?: Tensor;
  scale?: number;
}

/** The part of self-attention that has no weights. A subclass adds the projections under its own names. */
export abstract class SelfAttention extends Module {
  attention_scores_matmul: QATMatMul = new QATMatMul();
  context_layer_matmul: QATMatMul = new QATMatMul();
  /** Set once it is thinned: its heads' places in a bias that has them all. */
  keptUnits: number[] | undefined;
  /** The number of heads follows from the projections, which pruning may have narrowed. */
  protected readonly headWidth: number;
  private readonly dropoutP: number;

  protected constructor(config: EncoderConfig) {
    super();
    this.headWidth = config.head_width;
    this.dropoutP = config.attention_probs_dropout_prob;
  }

  /** Its own part of `[1, heads, L, L]`. */
  protected ownHeadsOf(bias: Tensor): Tensor {
    if (!this.keptUnits) return bias;
    return bias.indexSelect(1, tensor(this.keptUnits, { dtype: 'int64', device: bias.device }));
  }

  /** `layers` make the queries, keys and values. With `firstOnly`, the first tokens alone ask. */
  protected attend(
    packed: Tensor,
    layers: Linear[],
    layout: TokenLayout,
    firstOnly: boolean,
    relations?: Relations,
  ): Tensor {
    const projections = layers.map((layer, index) =>
      firstOnly && index === 0
        ? layer.forward(layout.firstTokens(packed))
        : layout.unpack(layer.forward(packed)),
    );
    const joined = this.mix(projections, layout, relations);
    return firstOnly ? joined : layout.pack(joined);
  }

  /** The same, where one layer makes all three. */
  protected attendFused(packed: Tensor, layer: Linear, layout: TokenLayout, relations: Relations): Tensor {
    return layout.pack(this.mix(layout.unpack(layer.forward(packed)).chunk(3, 2), layout, relations));
  }

  private mix(projections: Tensor[], layout: TokenLayout, relations: Relations = {}): Tensor {
    const { rotate = (x) => x, mask = layout.mask, scale = this.headWidth ** -0.5 } = relations;
    const [query, key, value] = projections
      .map((x) => x.reshape(x.size(0), x.size(1), x.size(2) / this.headWidth, this.headWidth))
      .map((x, index) => (index < 2 ? rotate(x) : x).transpose(1, 2));
    const bias = relations.bias?.(query, key);
    const dropoutP = this.training ? this.dropoutP : 0;
    let context: Tensor;
    if (
      [this.attention_scores_matmul, this.context_layer_matmul].some(
        (product) => product instanceof QATWrapper,
      )
    ) {
      const products = this.attention_scores_matmul.forward(query, key.transpose(2, 3));

      // Adding is one pass each way, where scaling and filling are three.
      const scores = this.training
        ? mask.to(products.dtype).sub(1).mul(-MASKED).add(products, { alpha: scale })
        : products.mul(scale).maskedFill(mask.logicalNot(), MASKED);
      const weights = (bias ? scores.add(bias) : scores).softmax(-1);
      context = this.context_layer_matmul.forward(dropout(weights, { p: dropoutP }), value);
    } else {
      const attend = (dtype: DType): Tensor => {
        const attnMask = bias ? where(mask, bias, -Infinity).to(dtype) : mask;
        const [q, k, v] = [query, key, value].map((x) => (x.dtype === dtype ? x : x.to(dtype)));
        return scaledDotProductAttention(q, k, v, { attnMask, dropoutP, scale: relations.scale });
      };
      // In bfloat16, a CPU plans each head's small products anew, which takes longer than they do.
      context = isAutocastingOnCpu()
        ? withAutocast('cpu', false, () => attend('float32'))
        : attend(query.dtype);
    }
    return context.transpose(1, 2).flatten(2);
  }
}
