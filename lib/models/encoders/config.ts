import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { InputError } from '../../common/errors.js';
import { mapValues } from '../../common/objects.js';
import type { Config } from '../../runtime/format/config.js';
import { readConfig, withoutNulls } from '../read-config.js';

/** As config.json spells them. */
export const activationName = z.enum(['gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu', 'tanh']);

const encoderSchema = z.object({
  vocab_size: setting.count.default(30522),
  hidden_size: setting.count.default(768),
  num_hidden_layers: setting.count.default(12),
  num_attention_heads: setting.count.default(12),
  intermediate_size: setting.count.default(3072),
  max_position_embeddings: setting.count.default(512),
  type_vocab_size: setting.nonNegative.default(2),
  /** These two only where a family's `configKeys` names them. */
  head_width: setting.count.optional(),
  embedding_width: setting.count.optional(),
  hidden_act: activationName.default('gelu'),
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
export type EncoderConfig = z.output<typeof encoderSchema> & {
  head_width: number;
  embedding_width: number;
  /** The file as it is, for the keys that are a family's own. */
  stated: Config;
};

/** How a family's config.json differs from BERT's. */
export interface ConfigDialect {
  /** For each of BERT's keys that it spells otherwise, its own spelling. */
  configKeys?: Partial<Record<keyof EncoderConfig, string>>;
  /** In BERT's words. */
  defaults?: Partial<EncoderConfig>;
}

/** Checks an encoder's config.json, and puts it in BERT's words. */
export function readEncoderConfig(
  stated: Config,
  { configKeys = {}, defaults }: ConfigDialect,
): EncoderConfig {
  const translated = mapValues(configKeys, (own) => stated[own]);
  const config = readConfig(encoderSchema, {
    ...defaults,
    ...withoutNulls(stated),
    ...withoutNulls(translated),
  });
  const { hidden_size: width, num_attention_heads: heads, head_width: headWidth = width / heads } = config;
  if (!Number.isInteger(headWidth)) {
    throw new InputError(`In config.json, ${heads} attention heads do not divide a hidden size of ${width}.`);
  }
  return { ...config, head_width: headWidth, embedding_width: config.embedding_width ?? width, stated };
}
