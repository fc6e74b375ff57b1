// What the runtime runs: a list of steps. Each makes one matrix, with a row for each token, pixel or
// item, and later steps name it by its position. `Stored` is however a tensor is referred to.
import type { Edge, Quantizer } from '../graph/operators/edges.js';

/** A kernel's path over an image. Pairs are `[y, x]`. */
export type Window = Record<'kernel' | 'stride' | 'padding' | 'dilation', number[]>;

/** How an item's rows become one. `root_mean` divides their sum by the root of their number. */
export type Pooling = 'first' | 'last' | 'mean' | 'max' | 'root_mean' | 'weighted_mean';

/** An edge, whose operand is an earlier step or a tensor. */
export interface StepEdge<Stored> extends Omit<Edge, 'operand'> {
  input?: number;
  constant?: Stored;
}

/** The members of a step that are tensors. */
export const TENSOR_KEYS = [
  'weight',
  'mask',
  'scales',
  'bias',
  'buckets',
  'bucket_keys',
  'bucket_queries',
] as const;

/** One step. native/runtime/source.h says what each member means. */
export interface Step<Stored> extends Partial<Record<(typeof TENSOR_KEYS)[number], Stored>> {
  op:
    | 'input'
    | 'lookup'
    | 'linear'
    | 'depthwise'
    | 'max_pool'
    | 'norm'
    | 'attention'
    | 'pool'
    | 'map'
    | 'concat'
    | 'prefix'
    | 'flatten'
    | 'angles'
    | 'rotary'
    | 'softmax'
    | 'log_softmax';
  inputs: number[];
  /** An input's, or the layer's that it came from. */
  name?: string;
  /** Applied to its results, in order. */
  edges?: StepEdge<Stored>[];
  window?: Window;
  quantizer?: Quantizer;
  /** An input's `[height, length, width]`, or `[width]` for any number of tokens. */
  shape?: number[];
  features_first?: boolean;
  index?: 'input_ids' | 'token_type_ids' | 'positions';
  pooling?: Pooling;
  heads?: number;
  epsilon?: number;
  rms?: boolean;
  operand_quantizers?: Quantizer[];
  scale?: number;
  fill?: number;
  causal?: boolean;
  reach?: number;
}

/** A step that the caller gets: as `[item][row][feature]`, or else with features first. */
export interface StepOutput {
  step: number;
  features_first?: boolean;
}

/** The same step, with its tensors in another form. `key` is unique within the step. */
export function mapTensors<From, To>(step: Step<From>, convert: (tensor: From, key: string) => To): Step<To> {
  const converted = (tensor: From | undefined, key: string): To | undefined =>
    tensor === undefined ? undefined : convert(tensor, key);
  const tensors = Object.fromEntries(TENSOR_KEYS.map((key) => [key, converted(step[key], key)]));
  const edges = step.edges?.map((edge, index) => ({
    ...edge,
    constant: converted(edge.constant, `edge${index}`),
  }));
  return { ...step, ...tensors, edges } as Step<To>;
}
