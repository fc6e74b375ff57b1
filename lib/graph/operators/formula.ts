// Ways to write an elementwise operator's ONNX form.
import { Value } from '../graph.js';
import type { Args, Attributes, Builder, Lowering, Operand } from './lowering.js';
import type { PostOpsOf } from './post-ops.js';
import type { OperatorTraits } from './traits.js';

/** Makes a tensor or a number an operand of the result's dtype. */
export type Typed = (operand: Operand) => string;

/** Builds an operator's result from its first operand `x`. */
export type Formula = (b: Builder, x: string, n: Typed, args: Args) => string;

/** The lowering for a formula, with every operand in the result's dtype. */
export function formula(build: Formula): Lowering {
  return (b, args, out) => {
    const n: Typed = (operand) => b.operand(operand, out.dtype);
    return build(b, n(args.at(0)), n, args);
  };
}

/** `opType(x)`. */
export function unary(opType: string, attributes?: Attributes): Lowering {
  return formula((b, x) => b.op(opType, [x], attributes));
}

/** `opType(x, other)`. */
export function binary(opType: string): Lowering {
  return formula((b, x, n, args) => b.op(opType, [x, n(args.at(1))]));
}

/** The entry of an operator that works on each element by itself. */
export function elementwise(onnx: Lowering, postOps?: PostOpsOf): OperatorTraits {
  return { channels: 'elementwise', onnx, postOps };
}

/** `min(max(x, min), max)`, where either bound may be absent. */
export function clamped(
  b: Builder,
  x: string,
  n: Typed,
  min: Operand | null = null,
  max: Operand | null = null,
): string {
  if (!(min instanceof Value) && !(max instanceof Value)) {
    const bounds = [min, max].map((bound) => (bound === null ? '' : n(bound)));
    return b.op('Clip', [x, ...bounds]);
  }
  const raised = min === null ? x : b.op('Max', [x, n(min)]);
  return max === null ? raised : b.op('Min', [raised, n(max)]);
}
