/** In pixels. */
export type Size = { width: number; height: number };

/** A rectangle of an image. */
export interface Region extends Size {
  left: number;
  top: number;
}

/** The normalisation and the centre crop that ImageNet models expect. */
export const IMAGENET = { mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225], cropShare: 224 / 256 };

/** The size with the shorter side at `side`. */
export function scaledToSide({ width, height }: Size, side: number): Size {
  const shorter = Math.min(width, height);
  return { width: Math.floor((side * width) / shorter), height: Math.floor((side * height) / shorter) };
}
