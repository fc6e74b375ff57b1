// Gives a vision transformer larger patches, and so fewer tokens, with no change to its input (Beyer et al., 2023).
import { present } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { inputShapeIn } from '../../runtime/format/config.js';
import { PatchEmbeddings } from './vision-transformer.js';

/** The sides of a model's square images, and of its patches. */
export interface Patching {
  imageSide: number;
  patchSide: number;
}

function embeddingsIn(model: Module): PatchEmbeddings | undefined {
  return model.modules().find((module) => module instanceof PatchEmbeddings);
}

/** Nothing for a model with no patches, or for oblong images. */
export function patchingOf(model: Module): Patching | undefined {
  const patchSide = embeddingsIn(model)?.patchSide;
  const [, height, width] = inputShapeIn(provenanceOf(model).config ?? {}) ?? [];
  return patchSide !== undefined && height === width ? { imageSide: height, patchSide } : undefined;
}

/** In place. The config changes too, so that transformers can load the result. */
export function setPatchSide(model: Module, patchSide: number): void {
  const { imageSide } = present(patchingOf(model));
  present(embeddingsIn(model)).resample(patchSide, Math.floor(imageSide / patchSide));
  const provenance = provenanceOf(model);
  provenance.config = { ...provenance.config, patch_size: patchSide, image_size: imageSide };
}
