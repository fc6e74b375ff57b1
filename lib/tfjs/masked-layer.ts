import type * as Tf from '@tensorflow/tfjs';
import { loadMaskCreator, type MaskType } from '../algorithms/pruning/mask-creators.js';
import { describeValue, InputError } from '../common/errors.js';
import { isPlainObject, mapValues } from '../common/objects.js';
import { tidy } from '../tensor/scope.js';
import { fromKerasLayout, fromTf, isKernel, leafLayers, maskToTf, tf } from './tf.js';

type Config = Tf.serialization.ConfigDict;
type Tensors = Tf.Tensor | Tf.Tensor[];
type Shapes = Tf.Shape | Tf.Shape[];

/** The layer to mask, and the pattern of its masks. */
export interface MaskedLayerArgs {
  layer: Tf.layers.Layer;
  /** `'unstructured'` by default. */
  maskType?: MaskType;
  name?: string;
}

function fromConfig<Made extends Tf.serialization.Serializable>({ className, config }: Config): Made {
  const name = typeof className === 'string' ? className : '';
  const [Class, create] = tf.serialization.SerializationMap.getMap().classNameMap[name] ?? [];
  if (!Class) {
    throw new InputError(
      `There is no layer class '${name}'. Register it with tf.serialization.registerClass.`,
    );
  }
  return create(Class, config as Config) as Made;
}

/** Runs a layer with its kernels multiplied by masks, which are saved with the model. One inside another shares its masks. */
export class MaskedLayer extends tf.layers.Layer {
  static readonly className: string = 'MaskedLayer';
  /** Never itself a MaskedLayer. */
  readonly layer: Tf.layers.Layer;
  readonly maskType: MaskType;
  private readonly masked: Map<Tf.LayerVariable, Tf.LayerVariable>;

  constructor({ layer, maskType, name }: MaskedLayerArgs) {
    if (!(layer instanceof tf.layers.Layer)) {
      throw new TypeError(`MaskedLayer takes { layer }, but got ${describeValue(layer)}.`);
    }
    super({ name, batchInputShape: layer.batchInputShape, dtype: layer.dtype });
    const inner = layer instanceof MaskedLayer ? layer : undefined;
    this.layer = inner?.layer ?? layer;
    this.maskType = maskType ?? inner?.maskType ?? 'unstructured';
    this.masked = inner?.masked ?? new Map<Tf.LayerVariable, Tf.LayerVariable>();
    this.supportsMasking = layer.supportsMasking;
    loadMaskCreator(this.maskType);
  }

  /** Ones where a weight is kept, in each kernel's shape. */
  get masks(): Tf.LayerVariable[] {
    return [...this.masked.values()];
  }

  override get trainableWeights(): Tf.LayerVariable[] {
    return this.trainable ? this.layer.trainableWeights : [];
  }

  override get nonTrainableWeights(): Tf.LayerVariable[] {
    return [...this.layer.weights.filter((weight) => !this.trainableWeights.includes(weight)), ...this.masks];
  }

  override build(inputShape: Shapes): void {
    // Applying it to a symbol builds it, with its weights under its own name.
    if (!this.layer.built) this.layer.apply(tf.input({ batchShape: inputShape as Tf.Shape }));
    for (const kernel of this.layer.weights.filter(
      (weight) => isKernel(weight.originalName) && !this.masked.has(weight),
    )) {
      this.masked.set(
        kernel,
        this.addWeight(
          `${kernel.originalName.split('/').at(-1)}_mask`,
          kernel.shape,
          'float32',
          tf.initializers.ones(),
          undefined,
          false,
        ),
      );
    }
    this.built = true;
  }

  override computeOutputShape(inputShape: Shapes): Shapes {
    return this.layer.computeOutputShape(inputShape);
  }

  override calculateLosses(): Tf.Scalar[] {
    return this.layer.calculateLosses();
  }

  override call(inputs: Tensors, kwargs: Record<string, unknown>): Tensors {
    return tf.tidy(() => {
      for (const [kernel, mask] of this.masked) {
        const product = tf.mul(kernel.read(), mask.read());
        kernel.read = () => product;
      }
      try {
        return this.layer.call(inputs, kwargs);
      } finally {
        for (const kernel of this.masked.keys()) Reflect.deleteProperty(kernel, 'read');
      }
    });
  }

  /** Masks the least of each kernel, so that `sparsity` of it is zero. */
  prune(sparsity: number): void {
    if (!this.built) throw new InputError('Add the MaskedLayer to a model before pruning it.');
    this.applyMasks();
    for (const [kernel, mask] of this.masked) {
      tf.tidy(() =>
        tidy(
          () =>
            void mask.write(
              maskToTf(
                loadMaskCreator(this.maskType).createSparsityMask(
                  fromKerasLayout(fromTf(kernel.read())),
                  sparsity,
                ),
              ),
            ),
        ),
      );
    }
    this.applyMasks();
  }

  /** Writes the zeros into the kernels themselves. */
  applyMasks(): void {
    for (const [kernel, mask] of this.masked) {
      tf.tidy(() => void kernel.write(tf.mul(kernel.read(), mask.read())));
    }
  }

  override getConfig(): Config {
    return {
      name: this.name,
      maskType: this.maskType as string,
      layer: { className: this.layer.getClassName(), config: this.layer.getConfig() },
    };
  }

  static override fromConfig<Made extends Tf.serialization.Serializable>(
    Class: Tf.serialization.SerializableConstructor<Made>,
    config: Config,
  ): Made {
    return new Class({ ...config, layer: fromConfig(config.layer as Config) });
  }
}

tf.serialization.registerClass(MaskedLayer);

/** Each masked layer's entry becomes the inner one's, under the name that the model's connections use. */
function unwrapped(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(unwrapped);
  if (!isPlainObject(value)) return value;
  if (value.className !== MaskedLayer.className) return mapValues(value, unwrapped);
  const { name, layer } = value.config as { name: string; layer: { className: string; config: Config } };
  return { ...value, className: layer.className, config: { ...layer.config, name } };
}

/** A new model of plain layers, with the masks' zeros in its weights. */
export function removePruningMasks(model: Tf.LayersModel): Tf.LayersModel {
  const plain = fromConfig<Tf.LayersModel>({
    className: model.getClassName(),
    config: unwrapped(model.getConfig()) as Config,
  });
  const sources = leafLayers(model);
  leafLayers(plain).forEach((layer, index) => {
    const source = sources[index];
    if (source instanceof MaskedLayer) source.applyMasks();
    layer.setWeights((source instanceof MaskedLayer ? source.layer : source).getWeights());
  });
  return plain;
}
