import { Identity } from '../../nn/activations.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { RMSNorm } from '../../nn/normalization.js';
import { arange, cat } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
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
    const { model_type: family, hidden_size: width, head_dim: headDim, ...config } = parts.config;
    const bias = config.attention_bias || family === 'qwen2';
    const heads = [config.num_attention_heads, config.num_key_value_heads, config.num_key_value_heads];
    [this.q_proj, this.k_proj, this.v_proj] = heads.map((count) =>
      parts.linear(width, count * headDim, bias),
    );
    this.o_proj = parts.linear(heads[0] * headDim, width, config.attention_bias);
    [this.q_norm, this.k_norm] = [0, 1].map(() => (family.startsWith('qwen3') ? parts.norm(headDim) : null));
    this.headDim = headDim;
    const slides =
      family === 'mistral' ||
      family === 'mixtral' ||
      (config.use_sliding_window && layer >= config.max_window_layers);
    this.window = slides ? config.sliding_window : undefined;
  }

  /** All are `[N, L, heads, dim]`. The queries are the last of the keys' positions. */
  private attend([query, key, value]: Tensor[], padding?: Tensor): Tensor {
    const [queries, keys, window] = [query.size(1), key.size(1), this.window ?? Infinity];
    let allowed: Tensor | undefined;
    if (padding || keys > window || queries < keys) {
      const distance = arange(keys - queries, keys, { device: key.device })
        .unsqueeze(1)
        .sub(arange(keys, { device: key.device }));
      allowed = distance.ge(0).logicalAnd(distance.lt(window));
      if (padding) allowed = allowed.logicalAnd(padding.unsqueeze(1).unsqueeze(1)).logicalOr(distance.eq(0));
    }
    const groups = query.size(2) / key.size(2);
    const heads = [query, ...[key, value].map((x) => (groups > 1 ? x.repeatInterleave(groups, 2) : x))].map(
      (x) => x.transpose(1, 2),
    );
    return call('scaled_dot_product_attention', ...heads, allowed, 0, !allowed)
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
