// A student's place, ready for its weights: made of the original where it is a part of that, and else from its config.
import { restoreStructure, type Structure } from '../../algorithms/thinning/surgery.js';
import { FIRST_TIER } from '../../models/encoders/first-tier.js';
import { PROJECTION } from '../../models/encoders/pooling.js';
import { TextModel } from '../../models/encoders/text-model.js';
import { setPatchSide } from '../../models/vision/patch-size.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { Config } from '../../runtime/format/config.js';
import { SENTENCE_KEY } from '../../runtime/tasks/sentence-settings.js';

/** Where these differ from the original's, the model has layers that the original lacks. */
const STRUCTURAL_KEYS = ['model_type', FIRST_TIER.key, PROJECTION.key];
/** What the original's config.json may say anew when a search goes on. */
const SERVING_KEYS = ['id2label', 'label2id', 'problem_type', 'max_seq_length', SENTENCE_KEY];

/** All that tells a student's structure. */
export type Blueprint = Structure & { config?: Config };

/** A model's own. */
export function blueprintOf(model: Module): Blueprint {
  const { shapes, removedLayers, keptUnits, config } = provenanceOf(model);
  return { shapes, removedLayers, keptUnits, config };
}

/** In eval mode, with the original's tokenizer and labels. */
export function rebuilt(original: Module, { config: own = {}, ...structure }: Blueprint): Module {
  const { config: originals, files, floatKeys } = provenanceOf(original);
  const serving = Object.entries(originals ?? {}).filter(([key]) => SERVING_KEYS.includes(key));
  const config = { ...own, ...Object.fromEntries(serving) };
  // The search may have made it read less than the original does.
  if (Number(own.max_seq_length) < Number(originals?.max_seq_length)) {
    config.max_seq_length = own.max_seq_length;
  }
  const isOther =
    abilitiesOf(original).encoder && STRUCTURAL_KEYS.some((key) => config[key] !== originals?.[key]);
  const model = isOther ? new TextModel(config).eval() : original.clone();
  if (config.patch_size !== originals?.patch_size) setPatchSide(model, Number(config.patch_size));
  restoreStructure(model, structure);
  Object.assign(provenanceOf(model), { files, floatKeys }, originals && { config });
  return model;
}
