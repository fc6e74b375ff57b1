import { z } from 'zod';
import { mapValues } from '../../common/objects.js';
import type { Config } from '../../nn/heritage.js';
import * as setting from '../../recipe/settings.js';
import { readConfig, withoutNulls } from '../read-config.js';

const encoderSchema = z.object({
  vocab_size: setting.count.default(30522),
  hidden_size: setting.count.default(768),
  num_hidden_layers: setting.count.default(12),
  num_attention_heads: setting.count.default(12),
  intermediate_size: setting.count.default(3072),
  max_position_embeddings: setting.count.default(512),
  type_vocab_size: setting.count.default(2),
  hidden_act: z.enum(['gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu']).default('gelu'),
  hidden_dropout_prob: setting.fraction.default(0.1),
  attention_probs_dropout_prob: setting.fraction.default(0.1),
  classifier_dropout: setting.fraction.optional(),
  seq_classif_dropout: setting.fraction.default(0.2),
  qa_dropout: setting.fraction.default(0.1),
  layer_norm_eps: setting.positive.default(1e-12),
  initializer_range: setting.positive.default(0.02),
  pad_token_id: setting.nonNegative.optional(),
  position_embedding_type: z.enum(['absolute']).optional(),
  is_decoder: z.literal(false).optional(),
  tie_word_embeddings: setting.flag.default(true),
});

/** config.json in BERT's words, with its defaults. */
export type EncoderConfig = z.output<typeof encoderSchema>;

/** For each of BERT's keys that a family spells otherwise, its own spelling. */
export type ConfigKeys = Partial<Record<keyof EncoderConfig, string>>;

/** Checks an encoder's config.json, and puts it in BERT's words. */
export function readEncoderConfig(config: Config, ownKeys: ConfigKeys = {}): EncoderConfig {
  const translated = mapValues(ownKeys, (own) => config[own]);
  return readConfig(encoderSchema, { ...withoutNulls(config), ...withoutNulls(translated) });
}
