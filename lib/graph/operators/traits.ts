import type { Node, Value } from '../graph.js';
import type { Lowering } from './lowering.js';
import type { PostOpsOf } from './post-ops.js';

/** How an operator's output channels follow from its input's, for thinning. */
export type ChannelRule =
  /** Reads channels with a weight, and makes new ones. */
  | 'layer'
  | 'transposedLayer'
  /** Each output element comes from the same place in its operands. */
  | 'elementwise'
  /** Works on the last two dimensions alone. */
  | 'spatial'
  /** Works on the last dimension alone. */
  | 'sequential'
  | 'padding'
  | 'concatenation'
  | 'batchNorm'
  | 'permutation'
  | 'transposition'
  /** Removes the dimensions of its second argument. */
  | 'reduction'
  /** Keeps the elements in their order. */
  | 'reshape';

/** The runtime's step that takes an operator's place. lib/compiler/rules.ts has the rule for each. */
export type RuntimeRule =
  | 'linear'
  | 'convolution'
  | 'batchNorm'
  | 'layerNorm'
  | 'rmsNorm'
  | 'attention'
  | 'maxPool'
  | 'averagePool'
  | 'adaptivePool'
  | 'mean'
  | 'selection'
  | 'concatenation'
  | 'expansion'
  | 'softmax'
  | 'logSoftmax'
  | 'quantization'
  | 'identity'
  | 'reshape'
  | 'permutation'
  | 'transposition';

/** A choice of elements by their values, whose number is the result's length along `dim`. */
export interface Selection {
  by: Value;
  /** `by` has a flag for each element. */
  isMask: boolean;
  dim: number;
}

/** All that the passes know of one operator. A pass leaves alone an operator that lacks its trait. */
export interface OperatorTraits {
  /** Capture: it gives a number without looking at the elements. */
  describesShape?: true;
  /** Capture: its result must not be folded into a constant. */
  isRandom?: true;
  /** Capture: the size of its result may depend on values. */
  selects?: (node: Node) => Selection | undefined;
  /** Recipes: the arguments that it multiplies, or looks up in. A parameter among them is a weight. */
  factors?: readonly string[];
  /** The runtime: without one of these two, the operator runs in libtorch under `compile`, and cannot be exported. */
  postOps?: PostOpsOf;
  runsAs?: RuntimeRule;
  /** Thinning: without this, channels that go through it stay whole. */
  channels?: ChannelRule;
  /** ONNX export: without this, a model that calls it is refused. */
  onnx?: Lowering;
}

/** By the operator's kind. Several kinds may share an entry, apart by spaces. */
export type Operators = Record<string, OperatorTraits>;
