import { present } from '../../common/objects.js';
import { Identity } from '../../nn/activations.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { RMSNorm } from '../../nn/normalization.js';
import { arange, cat } from '../../tensor/create.js';
import { callNamed } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Parts } from './parts.js';

/** How a batch's tokens relate to each other. */
export interface Sequences {
  /** Of each token in its own sequence, `[L]`; and the longest sequence's length. */
  positions: Tensor;
  length: number;
  /** `isLocal` is for a layer with a window. */
  rotate: (x: Tensor, isLocal: boolean) => Tensor;
  /** For one row that holds many sequences end to end: how many there are of each length, in order. */
  packed?: { count: number; length: number }[];
  /** `[N, S]`, true for real tokens. */
  mask?: Tensor;
  /** Earlier keys and values, for generation. */
  cache?: Map<Module, Tensor[]>;
  /** Experts that get no token are shown some all the same. */
  isCalibrating?: boolean;
}

/** Where queries, keys or values enter attention, for quantizers to stand. */
class AttentionTap extends Identity {
  /** @internal */
  override get isInternal(): boolean {
    return true;
  }
}

/** For a recipe's `kv_cache_scheme`. */
class CacheTap extends AttentionTap {}

/** Causal self-attention with grouped queries (Ainslie et al., 2023), without the layers around it. */
export abstract class CausalAttention extends Module {
  q: AttentionTap = new AttentionTap();
  k: CacheTap = new CacheTap();
  v: CacheTap = new CacheTap();
  protected readonly window: number | undefined;
  private readonly headDim: number;
  private readonly scale: number | undefined;

  constructor({ family, config }: Parts, layer: number) {
    super();
    this.headDim = config.head_dim;
    this.window = family.windowOf(config, layer);
    const byWidth = config.scale_attn_weights ? (config.query_pre_attn_scalar ?? this.headDim) ** -0.5 : 1;
    const scale = config.scale_attn_by_inverse_layer_idx ? byWidth / (layer + 1) : byWidth;
    this.scale = scale === this.headDim ** -0.5 ? undefined : scale;
  }

  protected inHeads(x: Tensor): Tensor {
    return x.reshape(x.size(0), x.size(1), -1, this.headDim);
  }

  /** The queries are the last of the keys' positions. */
  private attendInRows([query, key, value]: Tensor[], padding?: Tensor): Tensor {
    const queries = query.size(1);
    const keys = key.size(1);
    const window = this.window ?? Infinity;
    let allowed: Tensor | undefined;
    if (padding || keys > window || queries < keys) {
      const distance = arange(keys - queries, keys, { device: key.device })
        .unsqueeze(1)
        .sub(arange(keys, { device: key.device }));
      allowed = distance.ge(0).logicalAnd(distance.lt(window));
      if (padding) allowed = allowed.logicalAnd(padding.unsqueeze(1).unsqueeze(1)).logicalOr(distance.eq(0));
    }
    const groups = query.size(2) / key.size(2);
    const forEachQuery = (x: Tensor): Tensor => (groups > 1 ? x.repeatInterleave(groups, 2) : x);
    return callNamed('scaled_dot_product_attention', {
      query: query.transpose(1, 2),
      key: forEachQuery(key).transpose(1, 2),
      value: forEachQuery(value).transpose(1, 2),
      attn_mask: allowed,
      is_causal: !allowed,
      scale: this.scale,
    })
      .transpose(1, 2)
      .flatten(2);
  }

  /** From three of `[N, L, heads, dim]` to `[N, L, heads * dim]`. */
  protected attend([q, k, v]: Tensor[], { packed, mask, cache }: Sequences): Tensor {
    const query = this.q.forward(q);
    let memory = [this.k.forward(k), this.v.forward(v)];
    if (cache) {
      memory = memory.map((added, index) => cat([cache.get(this)?.[index] ?? [], added].flat(), 1).keep());
      cache.set(this, memory);
    }
    if (!packed) return this.attendInRows([query, ...memory], mask);
    const sizes = packed.map(({ count, length }) => count * length);
    const pieces = [query, ...memory].map((all) => all.split(sizes, 1));
    const attended = packed.map(({ count, length }, run) =>
      this.attendInRows(pieces.map((runs) => runs[run].reshape(count, length, -1, this.headDim))).flatten(
        0,
        1,
      ),
    );
    return (attended.length > 1 ? cat(attended) : attended[0]).unsqueeze(0);
  }
}

/** Llama's attention: projections around it, and positions as rotations. */
export class Attention extends CausalAttention {
  q_proj: Linear | null = null;
  k_proj: Linear | null = null;
  v_proj: Linear | null = null;
  qkv_proj: Linear | null = null;
  o_proj: Linear;
  q_norm: RMSNorm | null;
  k_norm: RMSNorm | null;
  private readonly widths: number[];

  constructor(parts: Parts, layer: number) {
    super(parts, layer);
    const { family, config } = parts;
    const { hidden_size: width, head_dim: headDim } = config;
    const bias = config.attention_bias || family.hasProjectionBias;
    const queries = config.num_attention_heads * headDim;
    const keys = config.num_key_value_heads * headDim;
    this.widths = [queries, keys, keys];
    if (family.joinsProjections) {
      this.qkv_proj = parts.linear(width, queries + 2 * keys, bias);
    } else {
      [this.q_proj, this.k_proj, this.v_proj] = this.widths.map((outputs) =>
        parts.linear(width, outputs, bias),
      );
    }
    this.o_proj = parts.linear(queries, width, config.attention_bias);
    this.q_norm = family.normalizesHeads ? parts.norm(headDim) : null;
    this.k_norm = family.normalizesHeads ? parts.norm(headDim) : null;
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    const projected =
      this.qkv_proj?.forward(x).split(this.widths, 2) ??
      [this.q_proj, this.k_proj, this.v_proj].map((layer) => present(layer).forward(x));
    const [q, k, v] = projected.map((part) => this.inHeads(part));
    const turned = (heads: Tensor, norm: RMSNorm | null): Tensor =>
      sequences.rotate(norm?.forward(heads) ?? heads, this.window !== undefined);
    return this.o_proj.forward(this.attend([turned(q, this.q_norm), turned(k, this.k_norm), v], sequences));
  }
}
