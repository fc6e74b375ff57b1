import type { TinyKind } from './technique.js';

/** The mean and the maximum of a text's word vectors, and one layer on those. It is blind to their order. */
export const BAG: TinyKind = {
  name: 'a bag of tokens',
  effort: 0.5,
  learningRate: 2.5e-3,
  shapeFor({ answers, hasPairs }) {
    if (hasPairs || answers === 'for each token') return undefined;
    const width = answers === 'with a vector' ? 256 : 192;
    return { mixer: 'none', layers: 1, tableWidth: width, width };
  },
};
