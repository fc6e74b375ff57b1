// What attention makes of a key's distance from its query.
import { embedding } from '../../nn/functional.js';
import { arange, where } from '../../tensor/create.js';
import type { Device } from '../../tensor/device.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { TokenLayout } from './attention.js';

/**
 * The bucket of each distance from `-radius` to `radius` (Raffel et al., 2020). Each direction has `count`: the first
 * half hold one distance each, and the rest grow by a factor. In float32, where the borders fall as they did in training.
 */
export function growingBuckets(count: number, radius: number, device: Device): Tensor {
  const exact = Math.floor(count / 2);
  const distances = arange(-radius, radius + 1, { device });
  const sizes = distances.abs();
  const growth = sizes
    .clamp(exact)
    .to('float32')
    .div(exact)
    .log()
    .div(Math.log(radius / exact));
  const far = growth
    .mul(count - exact)
    .to('int64')
    .add(exact)
    .clamp(null, count - 1);
  return where(sizes.lt(exact), sizes, far).add(distances.gt(0).to('int64').mul(count));
}

/** From `[distances, heads]` to `[1, heads, L, L]`. The outermost rows serve all that is further. */
export function biasOfPairs(byDistance: Tensor, layout: TokenLayout): Tensor {
  const radius = (byDistance.size(0) - 1) / 2;
  const rows = layout.distances().clamp(-radius, radius).add(radius);
  return embedding(rows, byDistance).permute(2, 0, 1).unsqueeze(0);
}

/** The keys from `back` tokens before a query to `ahead` after it. Every token sees itself, so that padding has a key too. */
export function windowMask(layout: TokenLayout, back: number, ahead: number): Tensor {
  const distances = layout.distances();
  const isNear = distances.ge(-back).logicalAnd(distances.le(ahead));
  return layout.mask.logicalAnd(isNear).logicalOr(distances.eq(0));
}
