// Elementwise operators, as edges of the step that makes their input.
import { isDeepStrictEqual } from 'node:util';
import { range } from '../common/numbers.js';
import { haveOneShape, isFixed } from '../graph/editor.js';
import { type Node, Value, valuesIn } from '../graph/graph.js';
import type { Edge, EdgesOf } from '../graph/operators/edges.js';
import type { StepEdge } from '../runtime/steps.js';
import type { Tensor } from '../tensor/tensor.js';
import { oneRowOf, type Placed, Section } from './section.js';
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

/** The step that an edge of `target`'s step can add or multiply by. */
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

function stepEdgeOf(
  section: Section,
  { operand, ...edge }: Edge,
  target: Value,
  placed: Placed,
): StepEdge<Tensor> | undefined {
  if (!operand) return edge;
  if (operand.constant) {
    const constant = constantRows(section, operand.constant.to('float32'), target, placed);
    return constant && { ...edge, constant };
  }
  const input = operand.dtype === 'float32' ? operandStep(section, operand, target, placed) : undefined;
  return input === undefined ? undefined : { ...edge, input };
}

/** Makes `output` the result of these edges on `input`. */
export function applyEdges(section: Section, input: Value, edges: Edge[], output: Value): boolean {
  const found = section.find(input);
  if (!found || !haveOneShape(input, output)) return false;
  const placed = section.settled(found);
  const stepEdges = edges.map((edge) => stepEdgeOf(section, edge, input, placed));
  if (!stepEdges.every((edge) => edge !== undefined)) return false;
  const step = section.withEdges(placed.step, placed.isOnlyUse, stepEdges);
  return section.place(output, { step, strides: placed.strides, isOnlyUse: true });
}

/** Of two operands, the one that is made later takes the edges, since the other is ready by then. */
export function takeElementwise(section: Section, node: Node, edgesOf: EdgesOf): boolean {
  const stepOf = (value: Value): number => section.find(value)?.step ?? -1;
  const candidates = valuesIn(node.args.slice(0, 2)).sort((a, b) => stepOf(b) - stepOf(a));
  return (
    isFixed(node.args) &&
    candidates.some((input) => {
      const edges = edgesOf(node, input);
      return edges !== undefined && applyEdges(section, input, edges, node.outputs[0]);
    })
  );
}
