// Rotary position embeddings (Su et al., 2021), with the scalings that lengthen their reach.
import { z } from 'zod';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { cat, tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Sequences } from './attention.js';
import type { DecoderConfig } from './config.js';

const clamp01 = (x: number): number => Math.min(1, Math.max(0, x));

/** Rotary settings with no scaling. */
export const plainRope = z.object({
  rope_type: z.literal('default').optional(),
  type: z.literal('default').optional(),
  rope_theta: z.number().positive().optional(),
});

/** The angle that each pair of a head turns by from one token to the next. */
export function plainFrequencies(theta: number, headWidth: number): number[] {
  return range(headWidth / 2).map((pair) => theta ** ((-2 * pair) / headWidth));
}

/** How many times as far as in training the scaling reaches. */
export function reachOf({ rope, max_position_embeddings: most }: DecoderConfig): number {
  return rope.factor ?? most / (rope.original_max_position_embeddings ?? most);
}

/** The length beyond which LongRoPE turns to its other factors. */
export function switchingLength({ rope, max_position_embeddings: most }: DecoderConfig): number {
  return rope.rope_type === 'longrope' ? (rope.original_max_position_embeddings ?? most) : Infinity;
}

/** `plainFrequencies` with the config's scaling, for a text of `length` tokens. */
export function frequencies(config: DecoderConfig, length: number): number[] {
  const { rope, max_position_embeddings: most } = config;
  const { rope_type: type, original_max_position_embeddings: original = most } = rope;
  const dim = Math.floor(config.head_dim * rope.partial_rotary_factor);
  if (type === 'longrope') {
    const divisors = present(length > switchingLength(config) ? rope.long_factor : rope.short_factor);
    return plainFrequencies(rope.rope_theta, dim).map((frequency, pair) => frequency / divisors[pair]);
  }
  const factor = reachOf(config);
  const stretch =
    type === 'dynamic' && length > most ? ((factor * length) / most - (factor - 1)) ** (dim / (dim - 2)) : 1;
  const pairWithTurns = (turns: number, round: (pair: number) => number): number => {
    const pair = (dim * Math.log(original / (2 * Math.PI * turns))) / (2 * Math.log(rope.rope_theta));
    return rope.truncate ? round(pair) : pair;
  };
  const low = Math.max(0, pairWithTurns(rope.beta_fast, Math.floor));
  const high = Math.min(dim - 1, pairWithTurns(rope.beta_slow, Math.ceil));
  return plainFrequencies(rope.rope_theta * stretch, dim).map((frequency, pair) => {
    const turns = (original * frequency) / (2 * Math.PI);
    // How far this pair is slowed down by `factor`.
    const share = {
      default: 0,
      dynamic: 0,
      linear: 1,
      llama3: 1 - clamp01((turns - rope.low_freq_factor) / (rope.high_freq_factor - rope.low_freq_factor)),
      yarn: clamp01((pair - low) / (high - low || 0.001)),
    }[type];
    return frequency * (1 - share + share / factor);
  });
}

/** What turning multiplies a vector's length by. */
export function gainOf(config: DecoderConfig): number {
  const { rope_type: type, attention_factor: given, mscale, mscale_all_dim: overall } = config.rope;
  const logReach = Math.log(Math.max(1, reachOf(config)));
  if (type === 'longrope') return given ?? Math.sqrt(1 + logReach / Math.log(switchingLength(config)));
  if (type !== 'yarn') return 1;
  const growth = (weight: number): number => 1 + 0.1 * weight * logReach;
  return given ?? (mscale && overall ? growth(mscale) / growth(overall) : growth(1));
}

/** Tokens at these positions, `[L]`, of texts of at most `length`, turned as a decoder's config says. */
export function placed(config: DecoderConfig, positions: Tensor, length: number): Sequences {
  const turningBy = (own: DecoderConfig): ((x: Tensor) => Tensor) =>
    turning(frequencies(own, length), positions, gainOf(own));
  const global = turningBy(config);
  const local = config.local_rope ? turningBy({ ...config, rope: config.local_rope }) : global;
  return { positions, length, rotate: (x, isLocal) => (isLocal ? local : global)(x) };
}

/** Returns the function that turns `[N, L, heads, dim]` by these positions, `[L]`. */
export function turning(rates: number[], positions: Tensor, gain: number = 1): (x: Tensor) => Tensor {
  const angles = positions
    .to('float32')
    .unsqueeze(1)
    .mul(tensor(rates, { device: positions.device }))
    .unsqueeze(1);
  const cos = angles.cos().mul(gain);
  const sin = angles.sin().mul(gain);
  return (x) => {
    const unturned = x.size(3) - 2 * rates.length;
    const [first, second, ...rest] =
      unturned > 0 ? x.split([rates.length, rates.length, unturned], 3) : x.chunk(2, 3);
    return cat([first.mul(cos).sub(second.mul(sin)), second.mul(cos).add(first.mul(sin)), ...rest], 3).to(
      x.dtype,
    );
  };
}
