import type { QuantizationOptions } from '../../algorithms/quantization/args.js';
import { GGML_TYPE_NAMES } from '../../algorithms/quantization/ggml.js';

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

const mxfp8 = { ...mxfp4, numBits: 8 } as const;

/** `W4A8` and its like: integer weights in groups of 128, and activations by token or in float. */
function integerPresets(activationBits: number, weightBits: number[]): [string, Preset][] {
  const inputActivations = activationBits < 16 ? { ...perToken, numBits: activationBits } : undefined;
  return weightBits.map((numBits) => [
    `W${numBits}A${activationBits}`,
    { weights: { numBits, groupSize: 128 }, inputActivations },
  ]);
}

/** compressed-tensors' named schemes, and llama.cpp's formats. */
export const PRESETS: Record<string, Preset> = {
  W8A8: w8a8,
  INT8: w8a8,
  ...Object.fromEntries([
    ...integerPresets(16, [4, 8, 2, 3, 5, 6, 7]),
    ...integerPresets(8, [4, 2, 3, 5, 6, 7]),
    ...integerPresets(4, [4, 2, 3]),
  ]),
  W4A16_ASYM: { weights: { numBits: 4, groupSize: 128, symmetric: false } },
  W4AFP8: { weights: { numBits: 4, groupSize: 128 }, inputActivations: { ...fp8, ...perToken } },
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
  MXFP8A16: { weights: mxfp8 },
  MXFP8: { weights: mxfp8, inputActivations: { ...mxfp8, dynamic: true } },
  UNQUANTIZED: {},
  ...Object.fromEntries(GGML_TYPE_NAMES.map((ggmlType) => [ggmlType, { weights: { ggmlType } }])),
};
