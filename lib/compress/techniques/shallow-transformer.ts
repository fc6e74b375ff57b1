import type { TinyKind } from './technique.js';

/** Two narrow blocks. It learns more slowly than the other kinds, but only it can read one text against another. */
export const SHALLOW_TRANSFORMER: TinyKind = {
  name: 'a shallow transformer',
  effort: 1,
  learningRate: 1.5e-3,
  shapeFor({ answers, hasPairs }) {
    // For labels and tags of one text, a convolution learns much more in the same time.
    if (!hasPairs && answers !== 'with a vector') return undefined;
    return { mixer: 'attention', layers: 2, tableWidth: 128, width: 128 };
  },
};
