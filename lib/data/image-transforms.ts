// ImageNet's standard crops, as regions of the source image.
import { roundHalfEven } from '../common/numbers.js';
import type { Region, Size } from '../runtime/images/geometry.js';

/** 8% to 100% of the area, with sides in a ratio of 3/4 to 4/3 (Szegedy et al., 2015). */
export function randomRegion(image: Size, uniform: () => number): Region {
  for (let attempt = 0; attempt < 10; attempt++) {
    const area = image.width * image.height * (0.08 + 0.92 * uniform());
    const ratio = (4 / 3) ** (2 * uniform() - 1);
    const width = Math.round(Math.sqrt(area * ratio));
    const height = Math.round(Math.sqrt(area / ratio));
    if (width < 1 || height < 1 || width > image.width || height > image.height) continue;
    return {
      width,
      height,
      left: Math.floor(uniform() * (image.width - width + 1)),
      top: Math.floor(uniform() * (image.height - height + 1)),
    };
  }
  const side = Math.min(image.width, image.height);
  return centred(image, side);
}

/** The square of this side in the image's middle. */
export function centred({ width, height }: Size, side: number): Region {
  return {
    width: side,
    height: side,
    left: roundHalfEven((width - side) / 2),
    top: roundHalfEven((height - side) / 2),
  };
}
