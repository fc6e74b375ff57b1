import type { TinyKind } from './technique.js';

/** Each layer sees a token with its two neighbours, so that one finds phrases of three, and three of seven. */
export const CONVOLUTION: TinyKind = {
  name: 'a small convolution',
  effort: 1,
  learningRate: 2.5e-3,
  shapeFor({ answers, hasPairs }) {
    if (hasPairs) return undefined;
    if (answers === 'for each token') return { mixer: 'convolution', layers: 3, tableWidth: 96, width: 128 };
    if (answers === 'with a vector') return { mixer: 'convolution', layers: 1, tableWidth: 192, width: 256 };
    return { mixer: 'convolution', layers: 1, tableWidth: 128, width: 192 };
  },
};
