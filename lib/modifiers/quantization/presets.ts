import type { QuantizationOptions } from '../../algorithms/quantization/args.js';

/** What a named scheme quantizes, and how. */
export interface Preset {
  weights?: QuantizationOptions;
  inputActivations?: QuantizationOptions;
}

const perToken = { strategy: 'token', dynamic: true } as const;
const fp8 = { type: 'float' } as const;
const nvfp4 = { ...fp8, numBits: 4, strategy: 'tensor_group', groupSize: 16 } as const;
const mxfp4 = { ...fp8, numBits: 4, groupSize: 32, scaleDtype: 'uint8' } as const;
const w8a8: Preset = { weights: { strategy: 'channel' }, inputActivations: perToken };

/** compressed-tensors' named schemes. */
export const PRESETS: Record<string, Preset> = {
  W8A8: w8a8,
  INT8: w8a8,
  W8A16: { weights: { groupSize: 128 } },
  W4A16: { weights: { numBits: 4, groupSize: 128 } },
  W4A16_ASYM: { weights: { numBits: 4, groupSize: 128, symmetric: false } },
  W4A8: { weights: { numBits: 4, groupSize: 128 }, inputActivations: perToken },
  FP8: { weights: fp8, inputActivations: fp8 },
  FP8_DYNAMIC: { weights: { ...fp8, strategy: 'channel' }, inputActivations: { ...fp8, ...perToken } },
  FP8_BLOCK: {
    weights: { ...fp8, blockStructure: [128, 128] },
    inputActivations: { ...fp8, groupSize: 128, dynamic: true },
  },
  NVFP4A16: { weights: nvfp4 },
  NVFP4: { weights: nvfp4, inputActivations: { ...nvfp4, dynamic: 'local' } },
  MXFP4A16: { weights: mxfp4 },
  MXFP4: { weights: mxfp4, inputActivations: { ...mxfp4, dynamic: true } },
};
