import {
  FP4_LEVELS,
  FP8_LEVELS,
  levelsOf,
  type QuantizationArgs,
} from '../../algorithms/quantization/args.js';
import { layersOf, type Quantizable } from '../../algorithms/quantization/attach.js';
import { type FakeQuantize, uncalibratedError } from '../../algorithms/quantization/fake-quantize.js';
import { type Qparams, roundToLevels, settleInPlace } from '../../algorithms/quantization/qparams.js';
import { slicingOf } from '../../algorithms/quantization/slicing.js';
import { type Json, mapKeys, mapValues } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { type DType, dtypeCode, isFloat } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { packBits, toFp4Codes } from './bits.js';
import { describeRotations } from './rotations.js';
import { argsToJson, formatOf, isStoredWhole, schemeOf } from './scheme.js';

type Tensors = Record<string, Tensor>;

/** The last release of compressed-tensors whose reader knows all that is written here. */
const FORMAT_VERSION = '0.13.0';

/** The same bytes as another dtype. */
export const viewAs = (values: Tensor, dtype: DType): Tensor =>
  call('view.dtype', values.contiguous(), dtypeCode(dtype));

function packToInt32(codes: Tensor, bits: number): Tensor {
  // Bytes wrap around, so a negative code's comes out right.
  return viewAs(packBits(viewAs(codes, 'uint8').add(2 ** (bits - 1)), bits, 4), 'int32');
}

/** `scale`, `zero_point` and `global_scale`, as far as the format stores them. */
function qparamTensors(quantizer: FakeQuantize, dtype: DType): Tensors {
  const { args, scale, zero_point, global_scale } = quantizer;
  if (!quantizer.isCalibrated) throw uncalibratedError([quantizer]);
  const global: Tensors = global_scale && args.dynamic !== true ? { global_scale } : {};
  if (args.dynamic) return global;
  const stored =
    args.scaleDtype === 'uint8'
      ? call('log2', scale).round().add(127).to('uint8')
      : scale.to(args.scaleDtype ?? dtype);
  const tensors = { ...global, scale: stored, ...(args.symmetric ? {} : { zero_point }) };
  return args.perHead ? mapValues(tensors, (values) => values.reshape(-1, 1, 1)) : tensors;
}

/** The level of each element of a weight that lies on its grid, up to the division's rounding. */
function levelsOfRounded(weight: Tensor, qparams: Qparams, args: QuantizationArgs): Tensor {
  const slicing = slicingOf(weight.shape, args);
  const arranged = slicing.arrange(weight);
  const step = qparams.globalScale ? qparams.scale.div(qparams.globalScale) : qparams.scale;
  const levels = arranged.reshape(-1, slicing.length).div(step.reshape(-1, 1));
  if (!args.symmetric) levels.add_(qparams.zeroPoint.reshape(-1, 1));
  return slicing.restore(levels.reshape(arranged.shape));
}

function quantizedWeight(weight: Tensor, quantizer: FakeQuantize, format: string, dtype: DType): Tensors {
  const { args } = quantizer;
  const qparams = quantizer.qparamsFor(weight);
  const levels = (): Tensor => levelsOfRounded(weight.to('float32'), qparams, args);
  const tensors = mapKeys(qparamTensors(quantizer, dtype), (key) => `weight_${key}`);
  if (args.type === 'float' && args.numBits === 8) {
    return { ...tensors, weight: levels().clamp(FP8_LEVELS.qmin, FP8_LEVELS.qmax).to('float8_e4m3fn') };
  }
  if (args.type === 'float') {
    const exact = roundToLevels(levels(), FP4_LEVELS);
    return { ...tensors, weight_packed: packBits(toFp4Codes(exact), 4) };
  }
  const codes =
    settleInPlace(weight, qparams, args) ??
    levels().round().clamp_(levelsOf(args).qmin, levelsOf(args).qmax).to('int8');
  if (format !== 'pack-quantized') return { ...tensors, weight: codes };
  if (!args.symmetric && (args.strategy === 'group' || args.strategy === 'channel')) {
    tensors.weight_zero_point = packToInt32(quantizer.zero_point.t(), args.numBits).t();
  }
  return {
    ...tensors,
    weight_packed: packToInt32(codes.flatten(1), args.numBits),
    weight_shape: tensor(weight.shape, { dtype: 'int64' }),
  };
}

/** A matrix as its non-zero values, and one bit for each element. */
function bitmasked(weight: Tensor): Tensors {
  const raw = weight.dtype === 'float8_e4m3fn' ? viewAs(weight, 'int8') : weight;
  const kept = raw.ne(0);
  const counts = kept.sum(1);
  return {
    shape: tensor(weight.shape, { dtype: 'int64' }),
    compressed: viewAs(raw.maskedSelect(kept), weight.dtype),
    bitmask: packBits(kept.to('uint8'), 1),
    row_offsets: counts.cumsum(0).sub(counts),
  };
}

/** True for a layer whose weight is stored element by element, so that a bitmask can shorten it. */
export function takesBitmask(layer: Quantizable): boolean {
  return (
    hasClass(layer, /^Linear$/) &&
    !hasClass(layer, /^Conv1D$/) &&
    !isStoredWhole(layer) &&
    !formatOf(schemeOf(layer)).includes('pack') &&
    layer.weight_fake_quant?.args.symmetric !== false
  );
}

/** One module's own tensors as the format stores them. `dtypeOf` gives the type that each had in its file. */
export function compressedTensors(
  name: string,
  layer: Quantizable,
  isSparse: boolean,
  dtypeOf: (name: string) => DType,
): Tensors {
  const own = [
    ...layer.namedParameters({ recurse: false }),
    ...layer.namedBuffers({ recurse: false }).filter(([, buffer]) => buffer.persistent),
  ];
  let tensors = Object.fromEntries(
    own.map(([key, value]) => [
      key,
      isFloat(value.dtype) ? value.detach().to(dtypeOf(joinName(name, key))) : value,
    ]),
  );
  const dtype = dtypeOf(joinName(name, 'weight'));
  if (layer.weight && isStoredWhole(layer)) {
    tensors.weight = layer.weight.detach();
  } else if (layer.weight && layer.weight_fake_quant) {
    const { weight: _, ...others } = tensors;
    tensors = {
      ...others,
      ...quantizedWeight(layer.weight.detach(), layer.weight_fake_quant, formatOf(schemeOf(layer)), dtype),
    };
  }
  if (isSparse) {
    const { weight, ...others } = tensors;
    tensors = { ...others, ...bitmasked(weight) };
  }
  for (const side of ['input', 'output'] as const) {
    const quantizer = layer[`${side}_fake_quant`];
    // The KV cache's scales are the attention's `k_scale` and `v_scale`.
    if (quantizer && layer.isInternal) {
      return mapKeys(qparamTensors(quantizer, dtype), (key) => `${name}_${key}`);
    }
    if (quantizer) {
      Object.assign(
        tensors,
        mapKeys(qparamTensors(quantizer, dtype), (key) => `${side}_${key}`),
      );
    }
  }
  return mapKeys(tensors, (key) => joinName(name, key));
}

/** Class names where one scheme covers the model, and else patterns, which servers match to their own fused layers. */
function targetsOf(layers: [string, Module][], all: [string, Module][]): string[] {
  const classes = (named: [string, Module][]): string[] => [
    ...new Set(named.map(([, layer]) => layer.classNames()[0])),
  ];
  const others = all.filter(([name]) => !layers.some(([own]) => own === name));
  if (!classes(layers).some((name) => classes(others).includes(name))) return classes(layers);
  const pattern = (name: string): string =>
    `re:${name.replaceAll('.', '\\.').replace(/(?<=\.)\d+(?=\\\.)/g, '\\d+')}$`;
  const taken = new Set(others.map(([name]) => pattern(name)));
  return [...new Set(layers.map(([name]) => (taken.has(pattern(name)) ? name : pattern(name))))];
}

/** config.json's `quantization_config`; `undefined` if nothing is quantized or stored sparse. */
export function describeCompression(
  model: Module,
  sparse: { names: string[]; sparsity: number },
): Json | undefined {
  const named = layersOf(model);
  const quantized = named.filter(
    ([, layer]) => !layer.isInternal && Object.values(schemeOf(layer)).some(Boolean),
  );
  const cache = named.find(([, layer]) => layer.isInternal && layer.input_fake_quant)?.[1].input_fake_quant;
  const groupOf = (layer: Quantizable): Record<string, Json> => {
    const scheme = schemeOf(layer);
    return {
      weights: argsToJson(scheme.weight),
      input_activations: argsToJson(scheme.input),
      output_activations: argsToJson(scheme.output),
      format: formatOf(scheme),
    };
  };
  const groups = [...new Set(quantized.map(([, layer]) => JSON.stringify(groupOf(layer))))].map(
    (key): Record<string, Json> => {
      const layers = quantized.filter(([, layer]) => JSON.stringify(groupOf(layer)) === key);
      return { targets: targetsOf(layers, quantized), ...groupOf(layers[0][1]) };
    },
  );
  const rotations = describeRotations(model);
  if (groups.length === 0 && !cache && !rotations && sparse.names.length === 0) return undefined;
  const formats = [...new Set(groups.map(({ format }) => format))];
  const quantization = {
    config_groups: Object.fromEntries(groups.map((group, index) => [`group_${index}`, group])),
    format: formats.length > 1 ? 'mixed-precision' : (formats[0] ?? 'dense'),
    ignore: named
      .filter((entry) => hasClass(entry[1], /^Linear$/) && !quantized.includes(entry))
      .flatMap(([name, layer]) => [...new Set([name, abilitiesOf(layer).otherName?.(name) ?? name])]),
    kv_cache_scheme: argsToJson(cache?.args),
    quantization_status: 'compressed',
  };
  const sparsity = {
    format: 'sparse-bitmask',
    targets: sparse.names,
    ignore: [],
    global_sparsity: sparse.sparsity,
    sparsity_structure: 'unstructured',
  };
  return {
    quant_method: 'compressed-tensors',
    version: FORMAT_VERSION,
    ...(groups.length > 0 || cache ? quantization : {}),
    ...(sparse.names.length > 0 ? { sparsity_config: sparsity } : {}),
    ...(rotations ? { transform_config: rotations } : {}),
  };
}
