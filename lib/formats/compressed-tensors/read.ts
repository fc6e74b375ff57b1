import type { QuantizationArgs } from '../../algorithms/quantization/args.js';
import { attachQuantizers, createQuantizers, layersOf } from '../../algorithms/quantization/attach.js';
import { expandQparams, type Qparams } from '../../algorithms/quantization/qparams.js';
import { InputError } from '../../common/errors.js';
import { isPlainObject, present } from '../../common/objects.js';
import { hasClass, isMatch, matchTargets } from '../../match/modules.js';
import { WEIGHTED_LAYER } from '../../match/parameters.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import type { Config } from '../../runtime/format/config.js';
import { ones, zeros, zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { bytesPerElement } from '../../tensor/dtype.js';
import { tidy, untracked } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import type { StoredTensors } from '../safetensors.js';
import { fromFp4Codes, unpackBits } from './bits.js';
import { argsFromJson, type LayerScheme } from './scheme.js';
import { viewAs } from './write.js';

interface Group {
  targets: string[];
  format?: string;
  weights?: unknown;
  input_activations?: unknown;
  output_activations?: unknown;
}

interface CompressionConfig {
  quant_method?: string;
  format?: string;
  config_groups?: Record<string, Group>;
  ignore?: string[];
  kv_cache_scheme?: unknown;
}

const PART =
  /(\.(shape|compressed|bitmask|row_offsets)|\.(weight|input|output|q|k|v)_(packed|shape|g_idx|scale|zero_point|global_scale))$/;

function unpackFromInt32(packed: Tensor, bits: number, count: number): Tensor {
  return unpackBits(viewAs(packed, 'uint8'), bits, count)
    .to('int16')
    .sub(2 ** (bits - 1));
}

/** A checkpoint in the compressed-tensors format, seen through the model that it is for. */
export class CompressedCheckpoint {
  private readonly config: CompressionConfig;

  constructor(
    private readonly model: Module,
    private readonly stored: StoredTensors,
    { quantization_config: config }: Config,
  ) {
    this.config = config as CompressionConfig;
    if (this.config.quant_method !== 'compressed-tensors') {
      throw new InputError(
        `The checkpoint is quantized by ${this.config.quant_method}, and only compressed-tensors is read here. Use the original model.`,
      );
    }
  }

  static describes(config: Config): boolean {
    return isPlainObject(config.quantization_config);
  }

  get quantizesQueries(): boolean {
    return [...this.stored.keys()].some((name) => name.endsWith('.q_scale'));
  }

  hasScales(layer: string): boolean {
    return this.stored.has(`${layer}.weight_scale`);
  }

  private schemeOf(name: string, layer: Module): LayerScheme {
    const { config_groups: groups = {}, ignore, kv_cache_scheme: cache, format = '' } = this.config;
    if (hasClass(layer, /^AttentionTap$/)) {
      const [owner] = splitName(name);
      const whole = Object.values(groups).find(({ targets }) =>
        isMatch(owner, this.model.getSubmodule(owner), targets),
      );
      const ofAll = this.stored.has(`${owner}.q_scale`) ? whole?.input_activations : undefined;
      return { input: argsFromJson(hasClass(layer, /^CacheTap$/) ? (cache ?? ofAll) : ofAll, '') };
    }
    // In other libraries these are no Linear layers, so a group for those has not reached them.
    const mayBeSpared = abilitiesOf(layer).isRouter ?? hasClass(layer, /^Conv1D$/);
    if (mayBeSpared && !this.hasScales(name)) return {};
    if (!hasClass(layer, WEIGHTED_LAYER) || isMatch(name, layer, ignore ?? [])) return {};
    const [target] = matchTargets(
      name,
      layer,
      Object.values(groups).flatMap(({ targets }) => targets),
    );
    const group = Object.values(groups).find(({ targets }) => targets.includes(target));
    const weight = argsFromJson(group?.weights, group?.format ?? format);
    const input = argsFromJson(group?.input_activations, group?.format ?? format);
    const output = argsFromJson(group?.output_activations, group?.format ?? format);
    return { weight, input, output };
  }

  private qparams(prefix: string, args: QuantizationArgs): Qparams | undefined {
    const stored = this.stored.get(`${prefix}_scale`)?.read();
    const zeroPoint = this.stored.get(`${prefix}_zero_point`)?.read();
    const globalScale = this.stored.get(`${prefix}_global_scale`)?.read();
    if (!stored && !globalScale) return undefined;
    const scale =
      stored?.dtype === 'uint8'
        ? call('exp2', stored.to('float32').sub(127))
        : (stored?.to('float32') ?? ones([1]));
    const isPacked = zeroPoint?.dtype === 'int32' && zeroPoint.ndim === 2;
    const offsets = isPacked
      ? unpackFromInt32(zeroPoint.t(), args.numBits, scale.size(0)).t()
      : (zeroPoint?.to('float32') ?? zerosLike(scale));
    return { scale, zeroPoint: offsets.to('int8'), globalScale: globalScale?.to('float32') };
  }

  /** The weight's elements, as codes if it is quantized. */
  private elements(name: string, shape: Shape, args: QuantizationArgs | undefined): Tensor {
    const plain = this.stored.get(`${name}.weight`)?.read();
    const packed = this.stored.get(`${name}.weight_packed`)?.read();
    const values = this.stored.get(`${name}.compressed`)?.read();
    const bitmask = this.stored.get(`${name}.bitmask`)?.read();
    const columns = shape.slice(1).reduce((a, b) => a * b, 1);
    if (values && bitmask) {
      const raw = bytesPerElement(values.dtype) === 1 ? viewAs(values, 'int8') : values;
      return viewAs(
        call(
          'masked_scatter',
          zeros(shape, { dtype: raw.dtype }),
          unpackBits(bitmask, 1, columns).to('bool'),
          raw,
        ),
        values.dtype,
      );
    }
    if (!packed || !args) return present(plain);
    return (
      args.type === 'float'
        ? fromFp4Codes(unpackBits(packed, 4, columns))
        : unpackFromInt32(packed, args.numBits, columns)
    ).reshape(shape);
  }

  private denseWeight(name: string, shape: Shape, args: QuantizationArgs | undefined): Tensor {
    const elements = this.elements(name, shape, args);
    const qparams = args && this.qparams(`${name}.weight`, args);
    // A checkpoint that was saved uncompressed has its scales beside float weights.
    const isCodes = this.stored.has(`${name}.weight_packed`) || bytesPerElement(elements.dtype) === 1;
    if (!args || !qparams || !isCodes) return elements;
    const groups = this.stored.get(`${name}.weight_g_idx`)?.read();
    const { scale, zeroPoint } = groups
      ? { scale: qparams.scale.indexSelect(1, groups), zeroPoint: qparams.zeroPoint.indexSelect(1, groups) }
      : expandQparams(qparams, shape, args);
    return elements.to('float32').sub(zeroPoint).mul(scale);
  }

  /** The state dict of the plain model. Each weight is decompressed when it is read. */
  weights(): StoredTensors {
    const weights = new Map([...this.stored].filter(([name]) => !PART.test(name)));
    for (const [name, layer] of layersOf(this.model)) {
      const shape = layer.weight?.shape;
      const args = this.schemeOf(name, layer).weight;
      const isCompressed = ['weight_scale', 'compressed'].some((key) => this.stored.has(`${name}.${key}`));
      // Scales have the type that the weight had, unless the scheme gives them one.
      const typed = this.stored.get(`${name}.${args ? 'weight_scale' : 'compressed'}`);
      const dtype = typed && bytesPerElement(typed.dtype) > 1 ? typed.dtype : 'float32';
      if (shape && isCompressed) {
        weights.set(`${name}.weight`, {
          shape,
          dtype,
          read: () => tidy(() => this.denseWeight(name, shape, args)),
        });
      }
    }
    return weights;
  }

  /** Gives the model's layers, or those that are wanted, the file's quantizers with their scales fixed. */
  attachQuantizers(isWanted: (layer: Module) => boolean = () => true): void {
    for (const [name, layer] of this.model.namedModules().filter(([, module]) => isWanted(module))) {
      const scheme = this.schemeOf(name, layer);
      // Reordered groups are no run of columns; such a weight stays as it was dequantized.
      if (this.stored.has(`${name}.weight_g_idx`)) scheme.weight = undefined;
      const quantizers = createQuantizers(name, layer, scheme);
      for (const [slot, quantizer] of Object.entries(quantizers)) {
        untracked(() => {
          const qparams = this.qparams(
            layer.isInternal ? name : `${name}.${slot.replace('_fake_quant', '')}`,
            quantizer.args,
          );
          if (qparams) {
            quantizer.fix(qparams);
          } else if (!quantizer.isCalibrated) {
            throw new InputError(`The checkpoint has no scale for ${quantizer.name}.`);
          }
        });
      }
      attachQuantizers(layer, quantizers);
    }
  }
}
