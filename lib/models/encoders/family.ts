import { range } from '../../common/numbers.js';
import type { Pooling } from '../../runtime/format/steps.js';
import type { TextTask } from '../../runtime/tasks/registry.js';
import type { ConfigDialect, EncoderConfig } from './config.js';
import type { Head } from './heads.js';
import type { Encoder } from './parts.js';

/** A Linear's name; or, where one does the work of several, which of its equal runs of outputs is meant. */
export type LayerPart = string | { layer: string; index: number; count: number };

/** The names of a block's layers, for thinning: attention, then `contract(activation(expand(x)) * gate(x))`. Each has a residual and a norm. */
export interface BlockLayers {
  query: LayerPart;
  key: LayerPart;
  value: LayerPart;
  attended: string;
  attentionNorm: string;
  expand: LayerPart;
  /** Further layers with an output for each column. A model may lack these, or `expand`. */
  gates?: LayerPart[];
  contract: string;
  feedForwardNorm: string;
  /** Each norm comes before its half of the block, and not after the residual. */
  normsFirst?: boolean;
}

/** The names of what comes before and after the blocks, inside the encoder. All but `words` may be missing from a model. */
export interface OuterLayers {
  words: string;
  types?: string;
  positions?: string;
  /** Applied to the sum of those three, in order. */
  afterSum: string[];
  finalNorm?: string;
}

/** An architecture of text encoders, with Hugging Face's names. */
export interface EncoderFamily<Name extends string> extends ConfigDialect {
  kind: 'encoder';
  modelType: string;
  /** The encoder's name inside the model. */
  encoderName: Name;
  /** For messages. */
  title: string;
  /** The start of Hugging Face's class names. */
  classPrefix: string;
  /** The inputs that change its result. */
  inputs: readonly string[];
  /** The name of the list of blocks, inside the encoder. */
  blocks: string;
  blockLayers: BlockLayers;
  outerLayers: OuterLayers;
  /** What its published files call some tensors, and their names here. */
  otherNames?: Record<string, string>;
  /** Tensors that its published files hold for nothing. */
  unusedTensors?: RegExp;
  /** Set if other tensors than a block's own are laid out by head, so that none can be removed. */
  keepsAllHeads?: boolean;
  /** Inside a block: further layers whose outputs are laid out by head, and a module that lists its heads. */
  otherHeadLayers?: string[];
  headsListedIn?: string;
  /** Set if other tensors than these layers' have the hidden size, so that it cannot be narrowed. */
  keepsHiddenSize?: boolean;
  /** For a folder that does not say; the mean by default. */
  pooling?: Pooling;
  maxTokens(config: EncoderConfig): number;
  /** With random weights, for a model with the head of `task`, or with none. */
  createEncoder(config: EncoderConfig, task: TextTask | undefined): Encoder;
  /** True if attention knows how far apart tokens are, so that it needs them all in their places. */
  usesDistances?(config: EncoderConfig): boolean;
  /** The head for each task that it can do. Every family can embed, and rank if it can classify. */
  heads: Partial<Record<TextTask, Head>>;
}

/** The name of the Linear that a part is in. */
export const layerOf = (part: LayerPart): string => (typeof part === 'string' ? part : part.layer);

/** The equal runs of one Linear's outputs. */
export function partsOf(layer: string, count: number): LayerPart[] {
  return range(count).map((index) => ({ layer, index, count }));
}
