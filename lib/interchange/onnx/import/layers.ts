// Turns the nodes that have weights into layers.
import { getOrAdd, present } from '../../../common/objects.js';
import { ReLU, ReLU6 } from '../../../nn/activations.js';
import type { Module } from '../../../nn/module.js';
import { Buffer, Parameter } from '../../../nn/parameter.js';
import { where } from '../../../tensor/create.js';
import { isRecording } from '../../../tensor/dispatch.js';
import { untracked } from '../../../tensor/scope.js';
import type { Tensor } from '../../../tensor/tensor.js';
import {
  batchNormOf,
  convolutionOf,
  embeddingOf,
  layerNormOf,
  linearOf,
  transposedConvolutionOf,
} from '../../program/raised-layers.js';
import type { Constant, Constants } from './constants.js';
import type { ImportedNode, Links } from './node.js';
import { evenPaddingOf, geometryOf, padded, padsFor } from './operators/windows.js';

/** A layer, and the nodes that it stands for. */
export interface Raised {
  layer: Module;
  input: string;
  /** The first is the one that it is found at, and the last has its output. */
  nodes: ImportedNode[];
  /** The values that its tensors came from, its weight first. */
  sources: string[];
  /** What the node does to its input that the layer does not. */
  prepare?: (input: Tensor) => Tensor;
}

/** Training does not leave whole numbers, so such a weight was set by hand: a mask, or a kernel that only sums. */
export function isLearned(tensor: Tensor): boolean {
  return untracked(() => !tensor.round().equal(tensor) && tensor.isfinite().all().item() === 1);
}

/** Finds the layers of one file. A weight that several share stays one parameter. */
export class Raiser {
  private readonly parameters = new Map<Constant, Parameter>();
  private readonly transposes = new Map<Constant, Constant>();

  constructor(private readonly constants: Constants) {}

  /** Exporters merge equal tensors, such as biases of 0, so only weights are shared. */
  weightOf(constant: Constant): Parameter {
    return getOrAdd(
      this.parameters,
      constant,
      () => new Parameter(constant.tensor.contiguous().clone(), { requiresGrad: isLearned(constant.tensor) }),
    );
  }

  private weightNamed(name: string, isTransposed: boolean = false): Parameter {
    const constant = present(this.constants.get(name));
    const turned = (): Constant => constant.transposeOf ?? { ...constant, tensor: constant.tensor.t() };
    return this.weightOf(isTransposed ? getOrAdd(this.transposes, constant, turned) : constant);
  }

  private vector(name: string | undefined, length: number): Parameter | undefined {
    const tensor = this.constants.floats(name);
    return tensor?.numel() === length ? new Parameter(tensor.flatten().clone()) : undefined;
  }

  /** The node's own bias, or one that is added to its result, in the shape that `fits`. */
  private biased(
    node: ImportedNode,
    links: Links,
    length: number,
    fits: (shape: readonly number[]) => boolean,
  ): (Pick<Raised, 'nodes' | 'sources'> & { bias?: Parameter }) | undefined {
    const [, weight, own] = node.inputs;
    if (own) {
      const bias = this.vector(own, length);
      return bias && { bias, nodes: [node], sources: [weight, own] };
    }
    const sum = links.next(node, 'Add');
    const added = sum?.inputs.find((name) => name !== node.outputs[0]);
    const bias = fits(this.constants.tensor(added)?.shape ?? []) ? this.vector(added, length) : undefined;
    return sum && added && bias
      ? { bias, nodes: [node, sum], sources: [weight, added] }
      : { nodes: [node], sources: [weight] };
  }

  private linear(node: ImportedNode, links: Links): Raised | undefined {
    const stored = this.constants.floats(node.inputs[1], 2);
    const isPlain = !node.flag('transA') && node.number('alpha', 1) === 1 && node.number('beta', 1) === 1;
    if (!stored || !isPlain) return undefined;
    const outputs = stored.size(node.flag('transB') ? 0 : 1);
    const ownShape = this.constants.tensor(node.inputs[2])?.shape ?? [outputs];
    const found =
      ownShape.at(-1) === outputs && this.biased(node, links, outputs, (shape) => shape.length === 1);
    if (!found) return undefined;
    const weight = this.weightNamed(node.inputs[1], !node.flag('transB'));
    return { ...found, input: node.inputs[0], layer: linearOf({ weight, bias: found.bias }) };
  }

  private convolution(node: ImportedNode, links: Links): Raised | undefined {
    const stored = this.constants.floats(node.inputs[1]);
    const isTransposed = node.op === 'ConvTranspose';
    if (!stored || !(isTransposed ? [4] : [3, 4, 5]).includes(stored.ndim)) return undefined;
    const kernel = stored.shape.slice(2);
    const geometry = { ...geometryOf(node, kernel.length), groups: node.number('group', 1) };
    const padding = evenPaddingOf(node, kernel);
    if (
      isTransposed &&
      (!padding || node.has('output_shape') || node.text('auto_pad', '').startsWith('SAME'))
    ) {
      return undefined;
    }
    const outputs = isTransposed ? stored.size(1) * geometry.groups : stored.size(0);
    const isByChannel = (shape: readonly number[]): boolean =>
      shape.length <= stored.ndim && shape.at(-1 - kernel.length) === outputs;
    const found = this.biased(node, links, outputs, isByChannel);
    if (!found) return undefined;
    const tensors = { weight: this.weightNamed(node.inputs[1]), bias: found.bias };
    const layer = isTransposed
      ? transposedConvolutionOf(tensors, {
          ...geometry,
          padding,
          outputPadding: node.numbers('output_padding', [0, 0]),
        })
      : convolutionOf(tensors, { ...geometry, padding: padding ?? 0 });
    const prepare = padding ? undefined : (x: Tensor): Tensor => padded(x, padsFor(node, x, kernel), 0);
    return { ...found, input: node.inputs[0], layer, prepare };
  }

  private embedding(node: ImportedNode): Raised | undefined {
    const [table, input] = node.inputs;
    const stored = this.constants.floats(table, 2);
    if (!stored || node.number('axis', 0) !== 0 || !isLearned(stored)) return undefined;
    const rows = stored.size(0);
    // ONNX counts negative positions from the end. A captured graph is spared that step, and refuses them.
    const prepare = (ids: Tensor): Tensor => (isRecording() ? ids : where(ids.lt(0), ids.add(rows), ids));
    return { layer: embeddingOf(this.weightNamed(table)), input, nodes: [node], sources: [table], prepare };
  }

  private batchNorm(node: ImportedNode, links: Links): Raised | undefined {
    const [input, ...sources] = node.inputs;
    const [weight, bias, mean, variance] = sources.map((name) => this.constants.floats(name, 1)?.clone());
    if (!weight || !bias || !mean || !variance || node.flag('training_mode')) return undefined;
    const tensors = {
      weight: new Parameter(weight),
      bias: new Parameter(bias),
      running_mean: new Buffer(mean),
      running_var: new Buffer(variance),
    };
    const rank = this.constants.tensor(links.madeBy(input, 'Conv', 'ConvTranspose')?.inputs[1])?.ndim ?? 2;
    const options = { eps: node.number('epsilon', 1e-5), momentum: 1 - node.number('momentum', 0.9) };
    return { layer: batchNormOf(tensors, options, rank - 2), input, nodes: [node], sources };
  }

  private layerNorm(node: ImportedNode): Raised | undefined {
    const [input, ...sources] = node.inputs;
    const weight = this.constants.floats(sources[0], 1);
    const bias = weight && this.vector(sources[1], weight.numel());
    if (
      !weight ||
      (sources[1] && !bias) ||
      node.number('axis', -1) !== -1 ||
      node.outputs.slice(1).some(Boolean)
    ) {
      return undefined;
    }
    const layer = layerNormOf({ weight: new Parameter(weight.clone()), bias }, node.number('epsilon', 1e-5));
    return { layer, input, nodes: [node], sources };
  }

  /** The layer that starts at this node, if any. */
  raise(node: ImportedNode, links: Links): Raised | undefined {
    switch (node.op) {
      case 'MatMul':
      case 'Gemm':
        return this.linear(node, links);
      case 'Conv':
      case 'ConvTranspose':
        return this.convolution(node, links);
      case 'Gather':
        return this.embedding(node);
      case 'BatchNormalization':
        return this.batchNorm(node, links);
      case 'LayerNormalization':
        return this.layerNorm(node);
      default:
        return undefined;
    }
  }

  /** The ReLU that alone reads this node's result, which quantization takes together with a convolution. */
  reluAfter(node: ImportedNode, links: Links): Raised | undefined {
    const clip = links.next(node, 'Clip');
    const isRelu6 = String(clip?.inputs.slice(1).map((name) => this.constants.number(name))) === '0,6';
    const relu = isRelu6 ? clip : links.next(node, 'Relu');
    return (
      relu && {
        layer: isRelu6 ? new ReLU6() : new ReLU(),
        input: node.outputs[0],
        nodes: [relu],
        sources: [],
      }
    );
  }
}
