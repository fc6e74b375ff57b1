// What the runtime runs: a list of steps. Each makes one matrix, with a row for each token, pixel or
// item, and later steps name it by its position. `Stored` is however a tensor is referred to.
import type { ENCODINGS, INDEXES, OPERATORS, POOLINGS, POST_OPS } from './operators.js';

/** A kernel's path over an image. Pairs are `[y, x]`. */
export type Window = Record<'kernel' | 'stride' | 'padding' | 'dilation', number[]>;

/** One of `POOLINGS`. */
export type Pooling = (typeof POOLINGS)[number];

/** A step of `scale`, and the lowest and highest level in such steps. */
export type Quantizer = [scale: number, low: number, high: number];

/** An elementwise operation on a step's results. Its operand is an earlier step or a tensor. */
export interface StepPostOp<Stored> {
  op: (typeof POST_OPS)[number];
  numbers?: number[];
  input?: number;
  constant?: Stored;
}

/** The members of a step that are tensors. */
export const TENSOR_KEYS = [
  'weight',
  'mask',
  'codebook',
  'scales',
  'bias',
  'buckets',
  'bucket_keys',
  'bucket_queries',
] as const;

/** One step. docs/runtime-format.md says what each member means. */
export interface Step<Stored> extends Partial<Record<(typeof TENSOR_KEYS)[number], Stored>> {
  op: keyof typeof OPERATORS;
  inputs: number[];
  /** An input's, or the layer's that it came from. */
  name?: string;
  /** Applied to its results, in order. */
  postOps?: StepPostOp<Stored>[];
  window?: Window;
  quantizer?: Quantizer;
  /** An input's `[height, length, width]`, or `[width]` for any number of tokens. */
  shape?: number[];
  features_first?: boolean;
  index?: (typeof INDEXES)[number];
  pooling?: Pooling;
  heads?: number;
  epsilon?: number;
  rms?: boolean;
  operand_quantizers?: Quantizer[];
  scale?: number;
  fill?: number;
  causal?: boolean;
  reach?: number;
  /** Of `weight`, where its type and its step do not tell. A file has it in the tensor's reference. */
  encoding?: keyof typeof ENCODINGS;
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
  const postOps = step.postOps?.map((postOp, index) => ({
    ...postOp,
    constant: converted(postOp.constant, `constant${index}`),
  }));
  return { ...step, ...tensors, postOps } as Step<To>;
}
