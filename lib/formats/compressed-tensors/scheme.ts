// A layer's scheme as `quantization_config` spells it.
import {
  type QuantizationArgs,
  type QuantizationOptions,
  resolveArgs,
} from '../../algorithms/quantization/args.js';
import type { Quantizable } from '../../algorithms/quantization/attach.js';
import { isPlainObject, type Json, mapKeys } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';

/** How a layer's weight, input and output are quantized. */
export interface LayerScheme {
  weight?: QuantizationArgs;
  input?: QuantizationArgs;
  output?: QuantizationArgs;
}

/** The scheme of the quantizers that a layer has. */
export function schemeOf(layer: Quantizable): LayerScheme {
  return {
    weight: layer.weight_fake_quant?.args,
    input: layer.input_fake_quant?.args,
    output: layer.output_fake_quant?.args,
  };
}

/** compressed-tensors' name for how such a layer is stored. */
export function formatOf({ weight, input }: LayerScheme): string {
  if (!weight) return 'dense';
  if (weight.type === 'int') return input ? 'int-quantized' : 'pack-quantized';
  if (weight.numBits === 4) {
    return weight.scaleDtype === 'uint8' ? 'mxfp4-pack-quantized' : 'nvfp4-pack-quantized';
  }
  return input ? 'float-quantized' : 'naive-quantized';
}

/** One tensor's entry in a config group. */
export function argsToJson(args: QuantizationArgs | undefined): Json {
  if (!args) return null;
  const { numBits, type, symmetric, strategy, groupSize, blockStructure, dynamic, scaleDtype } = args;
  return {
    num_bits: numBits,
    type,
    symmetric,
    strategy,
    group_size: groupSize ?? null,
    block_structure: blockStructure ?? null,
    dynamic,
    ...(scaleDtype ? { scale_dtype: `torch.${scaleDtype}` } : {}),
  };
}

const READ_KEYS = ['num_bits', 'type', 'symmetric', 'strategy', 'group_size', 'block_structure', 'dynamic'];

/** The inverse of `argsToJson`, for a group in this format. */
export function argsFromJson(json: unknown, format: string): QuantizationArgs | undefined {
  if (!isPlainObject(json)) return undefined;
  const options = mapKeys(
    Object.fromEntries(Object.entries(json).filter(([key]) => READ_KEYS.includes(key))),
    camelCase,
  ) as QuantizationOptions;
  const isMx = format.startsWith('mxfp') || json.scale_dtype === 'torch.uint8';
  return resolveArgs(isMx ? { ...options, scaleDtype: 'uint8' } : options);
}
