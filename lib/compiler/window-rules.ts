// Pooling, and the windows that convolutions share with it.
import { product } from '../common/numbers.js';
import { toList } from '../common/objects.js';
import { argumentOf, inputOf } from '../graph/editor.js';
import type { Argument, Node, Value } from '../graph/graph.js';
import type { Pooling, Step, Window } from '../runtime/format/steps.js';
import { full } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import { oneRowOf, type Placed, type Section } from './section.js';
import { contiguousStrides, planeStrides } from './strides.js';

/** `[y, x]` from the sizes of a 1-D or 2-D operator. A 1-D one has `neutral` for y. */
function pairOf(node: Node, given: Argument, neutral: number): number[] {
  const sizes = toList(given ?? neutral).map(Number);
  return [inputOf(node).rank === 3 ? neutral : sizes[0], sizes[sizes.length - 1]];
}

/** None for a padding that is named and lopsided. */
export function windowOf(node: Node, kernelSize: Argument): Window | undefined {
  const kernel = pairOf(node, kernelSize, 1);
  const givenStride = argumentOf(node, 'stride');
  const stride = toList(givenStride).length > 0 ? pairOf(node, givenStride, 1) : kernel;
  const dilation = pairOf(node, argumentOf(node, 'dilation'), 1);
  const given = argumentOf(node, 'padding');
  const padding =
    typeof given === 'string'
      ? kernel.map((size, axis) => (given === 'same' ? (dilation[axis] * (size - 1)) / 2 : 0))
      : pairOf(node, given, 0);
  return padding.every(Number.isInteger) ? { kernel, stride, padding, dilation } : undefined;
}

/** Adds a step whose result is the images `output`. */
export function addImages(section: Section, step: Step<Tensor>, output: Value): true {
  const [, width, ...sides] = output.shapes[0];
  const [height, length] = [1, ...sides].slice(-2);
  return section.define(output, section.add(step, { isRagged: false, height, length, width }), planeStrides);
}

/** With `ceil_mode`, a pool may have one more result than the runtime's would. */
function givesSameSides({ kernel, stride, padding, dilation }: Window, node: Node): boolean {
  const [before, after] = [inputOf(node), node.outputs[0]].map((value) =>
    [1, ...value.shapes[0].slice(2)].slice(-2),
  );
  return after.every((side, axis) => {
    const room = before[axis] + 2 * padding[axis] - dilation[axis] * (kernel[axis] - 1) - 1;
    return side === Math.floor(room / stride[axis]) + 1;
  });
}

/** A pool such as `max_pool2d` also takes one image with no batch, which looks like a batch of 1-D ones. */
function hasBatch(node: Node): boolean {
  return node.kind.endsWith(`${inputOf(node).rank - 2}d`);
}

function takePool(
  section: Section,
  node: Node,
  window: Window | undefined,
  op: 'max_pool' | 'depthwise',
): boolean {
  const images = section.imagesOf(inputOf(node));
  if (!images || !window || !hasBatch(node) || !givesSameSides(window, node)) return false;
  const taps = product(window.kernel);
  const weight = op === 'depthwise' ? full([taps, section.shapes[images.step].width], 1 / taps) : undefined;
  return addImages(section, { op, inputs: [section.settled(images).step], window, weight }, node.outputs[0]);
}

/** A maximum over each window. */
export function takeMaxPool(section: Section, node: Node): boolean {
  return takePool(section, node, windowOf(node, argumentOf(node, 'kernel_size')), 'max_pool');
}

/** An average is a depthwise convolution, where it counts the padding too. */
export function takeAveragePool(section: Section, node: Node): boolean {
  const window = windowOf(node, argumentOf(node, 'kernel_size'));
  const countsAll = argumentOf<boolean>(node, 'count_include_pad') || String(window?.padding) === '0,0';
  return countsAll && !argumentOf(node, 'divisor_override') && takePool(section, node, window, 'depthwise');
}

/** Makes each item's rows one. */
export function addPooled(section: Section, placed: Placed, pooling: Pooling, output: Value): true {
  const step = section.add(
    { op: 'pool', inputs: [section.settled(placed).step], pooling },
    oneRowOf(section.shapes[placed.step].width),
  );
  return section.define(output, step, contiguousStrides);
}

/** To one pixel, or by windows of equal size. */
export function takeAdaptivePool(section: Section, node: Node): boolean {
  const images = section.imagesOf(inputOf(node));
  if (!images || !hasBatch(node)) return false;
  const { height, length } = section.shapes[images.step];
  const [lines, columns] = [1, ...node.outputs[0].shapes[0].slice(2)].slice(-2);
  if (lines * columns === 1) return addPooled(section, images, 'mean', node.outputs[0]);
  const kernel = [height / lines, length / columns];
  const window = { kernel, stride: kernel, padding: [0, 0], dilation: [1, 1] };
  return kernel.every(Number.isInteger) && takePool(section, node, window, 'depthwise');
}
