// A layer's scheme as `quantization_config` spells it.
import {
  type QuantizationArgs,
  type QuantizationOptions,
  resolveArgs,
} from '../../algorithms/quantization/args.js';
import { type Quantizable, SLOTS } from '../../algorithms/quantization/attach.js';
import { isPlainObject, type Json, mapKeys, mapValues } from '../../common/objects.js';
import { camelCase } from '../../common/spelling.js';
import { hasClass } from '../../match/modules.js';

/** How a layer's weight, input and output are quantized. */
export interface LayerScheme {
  weight?: QuantizationArgs;
  input?: QuantizationArgs;
  output?: QuantizationArgs;
}

/** True for a rounded weight that is stored as floats: the format has no llama.cpp grids, and transformers packs no Conv1D. */
export function isStoredWhole(layer: Quantizable): boolean {
  const { weight_fake_quant: quantizer } = layer;
  return quantizer !== undefined && (quantizer.args.ggmlType !== undefined || hasClass(layer, /^Conv1D$/));
}

/** The scheme of the quantizers that a layer has, as far as the format describes it. */
export function schemeOf(layer: Quantizable): LayerScheme {
  if (isStoredWhole(layer)) return {};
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
  if (weight.scaleDtype === 'uint8') return 'mxfp8-quantized';
  return input ? 'float-quantized' : 'naive-quantized';
}

/** Why the format cannot hold a layer's quantizers, if it cannot. */
export function whyUnstorable(layer: Quantizable): string | undefined {
  const { weight, input, output } = mapValues(SLOTS, (slot) => layer[slot]?.args);
  const all = [weight, input, output].filter((args) => args !== undefined);
  if ((isStoredWhole(layer) || hasClass(layer, /^Conv1D$/)) && (input ?? output)) {
    return 'no reader quantizes the activations of such a layer. Choose a scheme for weights only';
  }
  if (all.some(({ signed }) => !signed)) return "its levels are all signed. Remove 'signed: false'";
  if (all.some(({ type, scaleDtype }) => type === 'int' && scaleDtype)) {
    return "integer levels have float scales. Remove 'scale_dtype'";
  }
  if (weight?.type !== 'float') return undefined;
  if (weight.scaleDtype === 'uint8') {
    return weight.groupSize === 32 ? undefined : "scales in uint8 are for groups of 32. Set 'group_size: 32'";
  }
  const isNvfp4 = weight.numBits === 4 && weight.strategy === 'tensor_group' && weight.groupSize === 16;
  if (!isNvfp4 && (weight.numBits === 4 || weight.scaleDtype)) {
    return 'its 4-bit floats and FP8 scales are those of NVFP4 and MXFP4. Choose one of these schemes';
  }
  return undefined;
}

/** One tensor's entry in a config group. */
export function argsToJson(args: QuantizationArgs | undefined): Json {
  if (!args) return null;
  const { numBits, type, symmetric, strategy, groupSize, blockStructure, dynamic, scaleDtype } = args;
  return {
    num_bits: numBits,
    type,
    symmetric,
    strategy: args.perHead ? 'attn_head' : strategy,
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
