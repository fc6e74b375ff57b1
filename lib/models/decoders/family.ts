import type { StoredForm } from '../../nn/abilities.js';
import type { Config } from '../../runtime/format/config.js';
import type { DecoderConfig } from './config.js';
import type { Trunk } from './layers.js';
import type { Parts } from './parts.js';

/** An architecture of language models: Llama's, and how it differs from that. */
export interface DecoderFamily {
  kind: 'decoder';
  modelType: string;
  /** The start of Hugging Face's class names. */
  classPrefix: string;
  /** What transformers assumes where a config.json is silent. */
  defaults: Config;
  /** The settings that its config.json has in a way of its own. `rope` is what Llama's way gives. */
  translate?(config: Config, rope: Record<string, unknown>): Record<string, unknown>;
  /** Its layers, where they are not arranged as Llama's. */
  createTrunk?(parts: Parts): Trunk;
  storedForm?: Partial<StoredForm>;
  /** What transformers 5 calls a module, where files have another name. */
  otherName?: (name: string) => string;
  /** One Linear gives queries, keys and values, and one both halves of the feed-forward layer. */
  joinsProjections?: boolean;
  turnsPartOfHeads?: boolean;
  /** Gemma's way: norms after each part too, which multiply by `1 + weight`, and embeddings times the root of their width. */
  hasSandwichNorms?: boolean;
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
