import { checkOptions } from '../../common/objects.js';
import { type QuantizationOptions, resolveArgs } from './args.js';

/** How to quantize a layer's activations and its weight. */
export interface QConfig {
  activation: QuantizationOptions;
  weight: QuantizationOptions;
}

/** By default: asymmetric activations, symmetric weights, and 8 bits for both. */
export interface QatQconfigOptions {
  symmetricActivations?: boolean;
  symmetricWeights?: boolean;
  activationBits?: number;
  weightBits?: number;
}

/** Activations as uint8 by a moving average (symmetric: zero point 128); weights as int8. */
export function getQatQconfig(options: QatQconfigOptions = {}): QConfig {
  checkOptions('getQatQconfig', options, [
    'symmetricActivations',
    'symmetricWeights',
    'activationBits',
    'weightBits',
  ]);
  const { symmetricActivations = false, symmetricWeights = true, activationBits, weightBits } = options;
  return {
    activation: resolveArgs({
      numBits: activationBits,
      signed: false,
      symmetric: symmetricActivations,
      observer: 'minmax',
    }),
    weight: resolveArgs({ numBits: weightBits, symmetric: symmetricWeights }),
  };
}
