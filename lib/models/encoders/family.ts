import type { TextTask } from '../../tasks/registry.js';
import type { ConfigKeys, EncoderConfig } from './config.js';
import type { Head } from './heads.js';
import type { Encoder } from './parts.js';

/** The names of a block's layers: attention, then a feed-forward pair, each followed by a residual and a norm. */
export type BlockLayers = Record<
  'query' | 'key' | 'value' | 'attended' | 'attendedNorm' | 'expand' | 'contract' | 'outputNorm',
  string
>;

/** An architecture of text encoders, with Hugging Face's names. */
export interface EncoderFamily<Type extends string> {
  kind: 'encoder';
  /** Also the encoder's name inside the model. */
  modelType: Type;
  /** For messages. */
  title: string;
  /** The start of Hugging Face's class names. */
  classPrefix: string;
  configKeys?: ConfigKeys;
  /** The inputs that change its result. */
  inputs: readonly string[];
  /** The name of the list of blocks, inside the encoder. */
  blocks: string;
  /** For the runtime. */
  blockLayers: BlockLayers;
  maxTokens(config: EncoderConfig): number;
  /** With random weights, for a model with the head of `task`, or with none. */
  createEncoder(config: EncoderConfig, task: TextTask | undefined): Encoder;
  /** The head for each task that it can do. */
  heads: Partial<Record<TextTask, Head>>;
}
