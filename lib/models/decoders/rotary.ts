// Rotary position embeddings (Su et al., 2021), with the scalings that lengthen their reach.
import { z } from 'zod';
import { range } from '../../common/numbers.js';
import { cat, tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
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

/** The same with the config's scaling, for a text of `length` tokens. */
export function frequencies(
  { rope, head_dim: dim, max_position_embeddings: most }: DecoderConfig,
  length: number,
): number[] {
  const { rope_type: type, factor, original_max_position_embeddings: original = most } = rope;
  const stretch =
    type === 'dynamic' && length > most ? ((factor * length) / most - (factor - 1)) ** (dim / (dim - 2)) : 1;
  const pairWithTurns = (turns: number): number =>
    (dim * Math.log(original / (2 * Math.PI * turns))) / (2 * Math.log(rope.rope_theta));
  const low = Math.max(0, Math.floor(pairWithTurns(rope.beta_fast)));
  const high = Math.min(dim - 1, Math.ceil(pairWithTurns(rope.beta_slow)));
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
export function gainOf({
  rope: { rope_type: type, factor, attention_factor: given },
}: DecoderConfig): number {
  return type === 'yarn' ? (given ?? 0.1 * Math.log(Math.max(1, factor)) + 1) : 1;
}

/** `turning`, as a decoder's config says. */
export function rotation(config: DecoderConfig, positions: Tensor, length: number): (x: Tensor) => Tensor {
  return turning(frequencies(config, length), positions, gainOf(config));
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
    const [first, second] = x.chunk(2, 3);
    return cat([first.mul(cos).sub(second.mul(sin)), second.mul(cos).add(first.mul(sin))], 3).to(x.dtype);
  };
}
