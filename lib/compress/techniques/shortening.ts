// Reads less of each long text.
import { sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { provenanceOf } from '../../nn/provenance.js';
import { numberIn } from '../../runtime/format/config.js';
import { BYTES_SHARE } from '../costs.js';
import { hasLongTexts, LONG_TEXT } from '../data/set-sizes.js';
import type { Technique } from './technique.js';

const STRIDE = 32;
const SHORTEST = 64;

/** A lower `max_seq_length`. */
export const SHORTENING: Technique = {
  name: 'reading fewer tokens',
  stage: 'before training',
  // No training brings back what was not read, and the loss falls on a few texts whole.
  lastingHarm: 2,
  appliesTo: (_, { workload }) => hasLongTexts(workload),
  propose(student, { workload, saving }) {
    const own = student.model as TextModel;
    const lengths = present(workload.text)
      .sequences.map(({ ids }) => ids.length)
      .filter((length) => length > LONG_TEXT);
    const longest = lengths.reduce((a, b) => Math.max(a, b));
    const before = Math.min(longest, numberIn(own.config, 'max_seq_length') ?? Infinity);
    const tokensWithin = (most: number): number => sum(lengths.map((length) => Math.min(length, most)));
    const savingAt = (most: number): number =>
      (1 - BYTES_SHARE) * (1 - tokensWithin(most) / tokensWithin(before));
    let maxLength = STRIDE * Math.floor((before - 1) / STRIDE);
    if (maxLength < SHORTEST) return undefined;
    while (maxLength > SHORTEST && savingAt(maxLength - STRIDE) <= saving) maxLength -= STRIDE;
    const model = own.clone();
    provenanceOf(model).config = { ...own.config, max_seq_length: maxLength };
    return { model, move: { maxLength }, saving: savingAt(maxLength) };
  },
  describe: ({ maxLength }) => (maxLength ? [`reads ${maxLength} tokens`] : []),
  recipeOf: () => [],
  unsaid: ({ maxLength }) => (maxLength ? [`It was taught to read only ${maxLength} tokens of a text.`] : []),
};
