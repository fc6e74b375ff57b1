// Elementwise operators, as post-ops of the step that makes their input.
import { isDeepStrictEqual } from 'node:util';
import { range } from '../common/numbers.js';
import { haveOneShape, isFixed } from '../graph/editor.js';
import { type Node, type Value, valuesIn } from '../graph/graph.js';
import type { PostOp, PostOpsOf } from '../graph/operators/post-ops.js';
import type { StepPostOp } from '../runtime/format/steps.js';
import type { Tensor } from '../tensor/tensor.js';
import { oneRowOf, type Placed, type Section } from './section.js';
import { areSameStrides, contiguousStrides } from './strides.js';

/** A constant as rows that fit the matrix of `target`: one for all, or one for each row of an item. */
function constantRows(section: Section, constant: Tensor, target: Value, placed: Placed): Tensor | undefined {
  const { isRagged, height, length, width } = section.shapes[placed.step];
  if (constant.numel() === 1) return constant.reshape(1, 1).expand(1, width);
  const isRows = section.isRows(target, placed);
  if (!isRows && !section.isPlanes(target, placed)) return undefined;
  const aligned = constant.reshape([...range(target.rank - constant.ndim).map(() => 1), ...constant.shape]);
  if (aligned.size(isRows ? -1 : 1) === aligned.numel()) return aligned.reshape(1, width);
  if (isRagged || aligned.size(0) !== 1 || !section.hasItemsFirst(target)) return undefined;
  const item = aligned.expand([1, ...target.shapes[0].slice(1)]);
  return isRows ? item.reshape(height * length, width) : item.reshape(width, height * length).t();
}

/** The step that a post-op of `target`'s step can add or multiply by. */
function operandStep(section: Section, operand: Value, target: Value, placed: Placed): number | undefined {
  const shape = section.shapes[placed.step];
  const isRows = section.liesAs(target, placed, contiguousStrides);
  const found = section.find(operand);
  if (!found) {
    const canEnter = haveOneShape(operand, target) && (isRows || section.isPlanes(target, placed));
    return canEnter ? section.input(operand, shape, !isRows) : undefined;
  }
  const own = section.shapes[found.step];
  const isAligned =
    isDeepStrictEqual(own, shape) &&
    haveOneShape(operand, target) &&
    target.shapes.every((sizes, run) => areSameStrides(sizes, found.strides[run], placed.strides[run]));
  const areBoth = (test: 'isRows' | 'isPlanes'): boolean =>
    section[test](operand, found) && section[test](target, placed);
  const isPerItem =
    isDeepStrictEqual(own, oneRowOf(shape.width)) &&
    !shape.isRagged &&
    operand.rank === target.rank &&
    [operand, target].every((value) => section.hasItemsFirst(value)) &&
    (areBoth('isRows') || areBoth('isPlanes'));
  return isAligned || isPerItem ? section.settled(found).step : undefined;
}

function stepPostOpOf(
  section: Section,
  { operand, ...postOp }: PostOp,
  target: Value,
  placed: Placed,
): StepPostOp<Tensor> | undefined {
  if (!operand) return postOp;
  if (operand.constant) {
    const constant = constantRows(section, operand.constant.to('float32'), target, placed);
    return constant && { ...postOp, constant };
  }
  const input = operand.dtype === 'float32' ? operandStep(section, operand, target, placed) : undefined;
  return input === undefined ? undefined : { ...postOp, input };
}

/** Makes `output` the result of these post-ops on `input`. */
export function applyPostOps(section: Section, input: Value, postOps: PostOp[], output: Value): boolean {
  const found = section.find(input);
  if (!found || !haveOneShape(input, output)) return false;
  const placed = section.settled(found);
  const stepPostOps = postOps.map((postOp) => stepPostOpOf(section, postOp, input, placed));
  if (!stepPostOps.every((postOp) => postOp !== undefined)) return false;
  const step = section.withPostOps(placed.step, placed.isOnlyUse, stepPostOps);
  return section.place(output, { step, strides: placed.strides, isOnlyUse: true });
}

/** Of two operands, the one that is made later takes the post-ops, since the other is ready by then. */
export function takeElementwise(section: Section, node: Node, postOpsOf: PostOpsOf): boolean {
  const stepOf = (value: Value): number => section.find(value)?.step ?? -1;
  const candidates = valuesIn(node.args.slice(0, 2)).sort((a, b) => stepOf(b) - stepOf(a));
  return (
    isFixed(node.args) &&
    candidates.some((input) => {
      const postOps = postOpsOf(node, input);
      return postOps !== undefined && applyPostOps(section, input, postOps, node.outputs[0]);
    })
  );
}
