import path from 'node:path';
import type * as Tf from '@tensorflow/tfjs';
import { describeValue, InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { checkOptions, present, toList } from '../common/objects.js';
import { camelCase } from '../common/spelling.js';
import { type ExportReport, ModuleExporter } from '../interchange/onnx/exporter.js';
import { Module } from '../nn/module.js';
import { Parameter } from '../nn/parameter.js';
import { rand } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';
import { tidy, untracked } from '../tensor/scope.js';
import { numbersOf, type Tensor } from '../tensor/tensor.js';
import { ACTIVATIONS, type LayerConfig, TRANSLATIONS } from './layers.js';
import { MaskedLayer } from './masked-layer.js';
import { fromTf, leafLayers, tf } from './tf.js';

const BY_CLASS = new Map(
  Object.entries(TRANSLATIONS).flatMap(([names, translate]) =>
    names.split(' ').map((name) => [name, translate] as const),
  ),
);
/** The length that a sample has along an axis that the model leaves open. */
const OPEN_LENGTH = 32;

/** A Layers model's function in our operators. */
class Translated extends Module {
  private readonly weights = new Map<Tf.LayerVariable, Parameter>();

  constructor(private readonly model: Tf.LayersModel) {
    super();
    for (const layer of leafLayers(model)) if (layer instanceof MaskedLayer) layer.applyMasks();
    for (const weight of model.weights) {
      this.weights.set(
        weight,
        tidy(() => new Parameter(fromTf(weight.read()))),
      );
    }
  }

  override members(): [string, unknown][] {
    return [...this.weights].map(([{ name }, weight]) => [name, weight]);
  }

  private runLayer(given: Tf.layers.Layer, inputs: Tensor[]): Tensor[] {
    const layer = given instanceof MaskedLayer ? given.layer : given;
    if (layer instanceof tf.LayersModel) return this.runModel(layer, inputs);
    const config = layer.getConfig() as unknown as LayerConfig;
    const translate = BY_CLASS.get(layer.getClassName());
    const activate = ACTIVATIONS[camelCase(config.activation ?? 'linear')];
    const unsupported = (what: string): InputError =>
      new InputError(
        `Cannot export '${layer.name}': there is no ONNX form of ${what} here. docs/tfjs.md lists what there is.`,
      );
    if (!translate) throw unsupported(`${layer.getClassName()} layers`);
    if (!activate) throw unsupported(`the activation ${config.activation}`);
    if (config.dataFormat === 'channelsFirst') throw unsupported('channelsFirst');
    const weight = (name: string): Tensor =>
      this.weights.get(
        layer.weights.find(({ originalName }) => `/${originalName}`.endsWith(`/${name}`)) as Tf.LayerVariable,
      ) as Tensor;
    return [activate(translate(inputs, config, weight))];
  }

  private runModel(model: Tf.LayersModel, inputs: Tensor[]): Tensor[] {
    const values = new Map(model.inputs.map((symbol, index) => [symbol, inputs[index]]));
    const valueOf = (symbol: Tf.SymbolicTensor): Tensor => {
      if (!values.has(symbol)) {
        values.set(
          symbol,
          this.runLayer(symbol.sourceLayer, symbol.inputs.map(valueOf))[symbol.outputTensorIndex ?? 0],
        );
      }
      return present(values.get(symbol));
    };
    return model.outputs.map(valueOf);
  }

  forward(...inputs: Tensor[]): Tensor[] {
    return this.runModel(this.model, inputs);
  }
}

/** Refuses a translation that does not give what TensorFlow.js does. */
function checkAgainst(model: Tf.LayersModel, translated: Translated, sample: Tensor[]): void {
  tf.tidy(() => {
    const ours = untracked(() => translated.forward(...sample));
    const inputs = sample.map((input, index) =>
      tf.tensor(numbersOf(input), [...input.shape], model.inputs[index].dtype),
    );
    toList(model.predict(inputs)).forEach((output, index) => {
      const theirs = fromTf(output);
      if (
        String(theirs.shape) !== String(ours[index].shape) ||
        !ours[index].allclose(theirs, { atol: 1e-3 * theirs.abs().max().item() })
      ) {
        throw new InputError(
          `Cannot export this model: its output '${model.outputNames[index]}' differs in translation. One of its layers has a setting that is not supported.`,
        );
      }
    });
  });
}

/** Writes a Layers model as ONNX, with its own layout of inputs and a dynamic batch, and checks the file. */
export async function exportOnnx(
  model: Tf.LayersModel,
  file: string,
  options: { sample?: Tf.Tensor | readonly Tf.Tensor[] } = {},
): Promise<ExportReport> {
  checkOptions('exportOnnx', options, ['sample']);
  if (!(model instanceof tf.LayersModel)) {
    throw new TypeError(`exportOnnx takes a LayersModel, but got ${describeValue(model)}.`);
  }
  const randomInput = ({ shape, dtype }: Tf.SymbolicTensor): Tensor =>
    withSeed(0, () => rand([2, ...shape.slice(1).map((size) => size ?? OPEN_LENGTH)])).to(
      dtype === 'int32' ? 'int64' : 'float32',
    );
  const sample = options.sample ? toList(options.sample).map(fromTf) : model.inputs.map(randomInput);
  const translated = new Translated(model);
  checkAgainst(model, translated, sample);
  const namesFor = (kind: string, count: number): string[] =>
    Array.from({ length: count }, (_, index) => (count === 1 ? kind : `${kind}_${index}`));
  const inputNames = namesFor('input', sample.length);
  const axesOf = ({ shape }: Tf.SymbolicTensor): Record<number, string> => {
    const open = range(shape.length).filter((axis) => axis === 0 || shape[axis] === null);
    return Object.fromEntries(open.map((axis) => [axis, axis === 0 ? 'batch' : `axis_${axis}`]));
  };
  return new ModuleExporter(translated, path.dirname(file)).exportOnnx(sample, {
    name: path.basename(file),
    inputNames,
    outputNames: namesFor('output', model.outputs.length),
    dynamicAxes: Object.fromEntries(model.inputs.map((symbol, index) => [inputNames[index], axesOf(symbol)])),
  });
}
