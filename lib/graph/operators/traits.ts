import type { Node, Value } from '../graph.js';
import type { Lowering } from './lowering.js';
import type { Step } from './steps.js';

/** How an operator's output channels follow from its input's, for thinning. */
export type ChannelRule =
  /** Reads channels with a weight, and makes new ones. */
  | 'layer'
  | 'transposedLayer'
  /** Each output element comes from the same place in its operands. */
  | 'elementwise'
  /** Works on the last two dimensions alone. */
  | 'spatial'
  | 'padding'
  | 'concatenation'
  | 'batchNorm'
  | 'permutation'
  | 'transposition'
  /** Removes the dimensions of its second argument. */
  | 'reduction'
  /** Keeps the elements in their order. */
  | 'reshape';

/** All that the passes know of one operator. A pass leaves alone an operator that lacks its trait. */
export interface OperatorTraits {
  /** Capture: it gives a number without looking at the elements. */
  describesShape?: true;
  /** Capture: its result must not be folded into a constant. */
  isRandom?: true;
  /** Fusion: it only rearranges elements, so a quantization may move across it. */
  isView?: true;
  /** Fusion: what it does to `input`, if a packed layer can do that to its own output. */
  step?: (node: Node, input: Value) => Step | undefined;
  /** The compiler: the packed layer that takes its place. */
  packsAs?: 'linear' | 'conv2d';
  /** Thinning: without this, channels that go through it stay whole. */
  channels?: ChannelRule;
  /** ONNX export: without this, a model that calls it is refused. */
  onnx?: Lowering;
}

/** By the operator's kind. Several kinds may share an entry, apart by spaces. */
export type Operators = Record<string, OperatorTraits>;
