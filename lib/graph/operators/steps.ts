// The elementwise operators that a packed layer can apply to its output while that is in the cache.
import { argumentOf, inputOf } from '../editor.js';
import type { Node, Value } from '../graph.js';

/** In the order of `StepKind` in native/kernels/cpu/layers.h. */
const KINDS = ['clamp', 'quantize', 'residual', 'gelu', 'geluTanh', 'silu', 'hardswish'] as const;

/** A step of `scale`, and the lowest and highest level in such steps. */
export type Quantizer = [scale: number, low: number, high: number];

/** One elementwise operation on a layer's output. */
export interface Step {
  kind: (typeof KINDS)[number];
  range?: Quantizer;
  residual?: Value;
}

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

/** The step for a fake quantization, if it has one fixed scale. */
export function quantizationStep(node: Node): Step | undefined {
  const range = quantizerOf(node);
  return range && { kind: 'quantize', range };
}

/** Four numbers a step, as the kernels take them. */
export function encodeSteps(steps: readonly Step[]): number[] {
  return steps.flatMap(({ kind, range = [1, 0, 0] }) => [KINDS.indexOf(kind), ...range]);
}
