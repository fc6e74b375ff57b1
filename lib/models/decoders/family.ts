import type { Config } from '../../nn/heritage.js';
import type { DecoderConfig } from './config.js';

/** An architecture of language models: Llama's, and how it differs from that. */
export interface DecoderFamily {
  kind: 'decoder';
  modelType: string;
  /** The start of Hugging Face's class names. */
  classPrefix: string;
  /** What transformers assumes where a config.json is silent. */
  defaults: Config;
  /** Queries, keys and values have a bias, whatever `attention_bias` says. */
  hasProjectionBias: boolean;
  /** Each head's queries and keys go through an RMSNorm. */
  normalizesHeads: boolean;
  /** How many tokens a layer looks back, if not all. */
  windowOf(config: DecoderConfig, layer: number): number | undefined;
  feedForwardNames: { gate: string; up: string; down: string };
  /** The name of a layer's mixture of experts. */
  expertsName: 'mlp' | 'block_sparse_moe';
  /** True if the chosen experts' weights are scaled to a sum of 1. */
  renormalizesExperts(config: DecoderConfig): boolean;
}
