// The elementwise operators that a packed layer can apply to its output while that is in the cache.
import { argumentOf, haveOneShape, inputOf, isFixed } from '../graph/editor.js';
import { type Node, Value } from '../graph/graph.js';

/** In the order of `StepKind` in native/kernels/cpu/layers.h. */
const KINDS = ['clamp', 'quantize', 'residual', 'gelu', 'geluTanh', 'silu', 'hardswish'] as const;

/** A step of `scale`, and the lowest and highest level in such steps. */
export type Quantizer = [scale: number, low: number, high: number];

export interface Step {
  kind: (typeof KINDS)[number];
  range?: Quantizer;
  residual?: Value;
}

/** Set for a fake quantization to integers with one fixed scale. */
export function quantizerOf(node: Node | undefined): Quantizer | undefined {
  if (node?.kind !== 'fake_quantize' || argumentOf(node, 'mantissa_bits') !== 0) return undefined;
  const [scale, zeroPoint] = ['scale', 'zero_point'].map((name) => argumentOf<Value>(node, name).constant);
  if (scale?.numel() !== 1 || !zeroPoint || inputOf(node).dtype !== 'float32') return undefined;
  const [low, high] = ['qmin', 'qmax'].map((name) => argumentOf<number>(node, name) - zeroPoint.item());
  return high - low <= 255 && low <= 0 && high >= 0 ? [scale.item(), low, high] : undefined;
}

const clamp = (low: number, high: number): Step => ({ kind: 'clamp', range: [1, low, high] });

const STEPS: Record<string, (node: Node, input: Value) => Step | undefined> = {
  relu: () => clamp(0, Infinity),
  relu6: () => clamp(0, 6),
  hardtanh: (node) => clamp(argumentOf(node, 'min_val'), argumentOf(node, 'max_val')),
  gelu: (node) => ({ kind: argumentOf(node, 'approximate') === 'tanh' ? 'geluTanh' : 'gelu' }),
  silu: () => ({ kind: 'silu' }),
  hardswish: () => ({ kind: 'hardswish' }),
  fake_quantize(node) {
    const range = quantizerOf(node);
    return range && { kind: 'quantize', range };
  },
  add(node, input) {
    const residual = node.args[node.args[0] === input ? 1 : 0];
    const fits = residual instanceof Value && residual.dtype === 'float32' && argumentOf(node, 'alpha') === 1;
    return fits && haveOneShape(input, node.outputs[0]) ? { kind: 'residual', residual } : undefined;
  },
};

/** What `node` does to `input`, if a layer can do it. */
export function stepOf(node: Node, input: Value): Step | undefined {
  return Object.hasOwn(STEPS, node.kind) && isFixed(node.args) ? STEPS[node.kind](node, input) : undefined;
}

export function encodeSteps(steps: readonly Step[]): number[] {
  return steps.flatMap(({ kind, range = [1, 0, 0] }) => [KINDS.indexOf(kind), ...range]);
}
