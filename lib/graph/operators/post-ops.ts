// The elementwise operators that the runtime can apply to a step's results while they are in registers.
import type { Quantizer, StepPostOp } from '../../runtime/format/steps.js';
import { argumentOf, constantValue, inputOf } from '../editor.js';
import { type Node, Value } from '../graph.js';

/** One elementwise operation, before its operand has a place in a program. */
export interface PostOp extends Pick<StepPostOp<never>, 'op' | 'numbers'> {
  /** What it adds or multiplies by. */
  operand?: Value;
}

/** What an operator does to `input`, one of its arguments, if post-ops can do that. */
export type PostOpsOf = (node: Node, input: Value) => PostOp[] | undefined;

/** `factor * x + offset`. */
export const affine = (factor: number, offset: number): PostOp => ({
  op: 'affine',
  numbers: [factor, offset],
});

/** `min(max(x, low), high)`. */
export const clamp = (low: number, high: number): PostOp => ({ op: 'clamp', numbers: [low, high] });

function otherOperand(node: Node, input: Value): unknown {
  return node.args[node.args[0] === input ? 1 : 0];
}

/** `a + alpha * b`, or with a `sign` of -1, `a - alpha * b`. */
export function sumPostOps(sign: number): PostOpsOf {
  return (node, input) => {
    const other = otherOperand(node, input);
    const weight = sign * argumentOf<number>(node, 'alpha');
    if (typeof other === 'number') return [affine(1, weight * other)];
    if (!(other instanceof Value) || Math.abs(weight) !== 1) return undefined;
    const add: PostOp = { op: 'add', operand: other };
    if (weight === 1) return [add];
    return node.args[0] === input ? [affine(-1, 0), add, affine(-1, 0)] : [affine(-1, 0), add];
  };
}

/** `a * b`. */
export const productPostOps: PostOpsOf = (node, input) => {
  const other = otherOperand(node, input);
  if (typeof other === 'number') return [affine(other, 0)];
  return other instanceof Value ? [{ op: 'multiply', operand: other }] : undefined;
};

/** `a / b`, where b is known. */
export const quotientPostOps: PostOpsOf = (node, input) => {
  const [dividend, divisor, rounding] = node.args;
  if (dividend !== input || rounding) return undefined;
  if (typeof divisor === 'number') return [affine(1 / divisor, 0)];
  const known = divisor instanceof Value ? divisor.constant : undefined;
  return known && [{ op: 'multiply', operand: constantValue(known.to('float32').reciprocal()) }];
};

/** A clamp whose bounds are numbers. */
export const clampPostOps: PostOpsOf = (node) => {
  const low = argumentOf(node, 'min') ?? -Infinity;
  const high = argumentOf(node, 'max') ?? Infinity;
  return typeof low === 'number' && typeof high === 'number' ? [clamp(low, high)] : undefined;
};

/** Set for a fake quantization to integers with one fixed scale. */
export function quantizerOf(node: Node | undefined): Quantizer | undefined {
  if (node?.kind !== 'fake_quantize' || argumentOf(node, 'mantissa_bits') !== 0) return undefined;
  const scale = argumentOf<Value>(node, 'scale').constant;
  const zeroPoint = argumentOf<Value>(node, 'zero_point').constant;
  if (scale?.numel() !== 1 || !zeroPoint || inputOf(node).dtype !== 'float32') return undefined;
  const low = argumentOf<number>(node, 'qmin') - zeroPoint.item();
  const high = argumentOf<number>(node, 'qmax') - zeroPoint.item();
  return high - low <= 255 && low <= 0 && high >= 0 ? [scale.item(), low, high] : undefined;
}
