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
  rotate: (x: Tensor) => Tensor;
  /** For one row that holds many sequences end to end: how many there are of each length, in order. */
  packed?: { count: number; length: number }[];
  /** `[N, S]`, true for real tokens. */
  mask?: Tensor;
  /** Earlier keys and values, for generation. */
  cache?: Map<Module, Tensor[]>;
  /** Experts that get no token are shown some all the same. */
  isCalibrating?: boolean;
}

/** Where keys or values enter the cache, for a recipe's `kv_cache_scheme` to quantize. */
class CacheTap extends Identity {
  /** @internal */
  override get isInternal(): boolean {
    return true;
  }
}

/** Causal self-attention with grouped queries (Ainslie et al., 2023). */
export class Attention extends Module {
  q_proj: Linear;
  k_proj: Linear;
  v_proj: Linear;
  o_proj: Linear;
  q_norm: RMSNorm | null;
  k_norm: RMSNorm | null;
  k: CacheTap = new CacheTap();
  v: CacheTap = new CacheTap();
  private readonly headDim: number;
  private readonly window: number | undefined;

  constructor(parts: Parts, layer: number) {
    super();
    const { family, config } = parts;
    const { hidden_size: width, head_dim: headDim } = config;
    const bias = config.attention_bias || family.hasProjectionBias;
    this.q_proj = parts.linear(width, config.num_attention_heads * headDim, bias);
    this.k_proj = parts.linear(width, config.num_key_value_heads * headDim, bias);
    this.v_proj = parts.linear(width, config.num_key_value_heads * headDim, bias);
    this.o_proj = parts.linear(config.num_attention_heads * headDim, width, config.attention_bias);
    this.q_norm = family.normalizesHeads ? parts.norm(headDim) : null;
    this.k_norm = family.normalizesHeads ? parts.norm(headDim) : null;
    this.headDim = headDim;
    this.window = family.windowOf(config, layer);
  }

  /** All are `[N, L, heads, dim]`. The queries are the last of the keys' positions. */
  private attend([query, key, value]: Tensor[], padding?: Tensor): Tensor {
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
    })
      .transpose(1, 2)
      .flatten(2);
  }

  forward(x: Tensor, { rotate, packed, mask, cache }: Sequences): Tensor {
    const [q, k, v] = [this.q_proj, this.k_proj, this.v_proj].map((layer) =>
      layer.forward(x).reshape(x.size(0), x.size(1), -1, this.headDim),
    );
    const query = rotate(this.q_norm?.forward(q) ?? q);
    let memory = [this.k.forward(rotate(this.k_norm?.forward(k) ?? k)), this.v.forward(v)];
    if (cache) {
      memory = memory.map((added, index) => cat([cache.get(this)?.[index] ?? [], added].flat(), 1).keep());
      cache.set(this, memory);
    }
    if (!packed) return this.o_proj.forward(this.attend([query, ...memory], mask));
    const pieces = [query, ...memory].map((all) =>
      all.split(
        packed.map(({ count, length }) => count * length),
        1,
      ),
    );
    const attended = packed.map(({ count, length }, run) =>
      this.attend(pieces.map((runs) => runs[run].reshape(count, length, -1, this.headDim))).flatten(0, 1),
    );
    return this.o_proj.forward(cat(attended).unsqueeze(0));
  }
}
