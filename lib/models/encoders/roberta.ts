import { BERT, BertModel } from './bert.js';
import type { EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import { labelHead, spanHead, twoLayerHead, vocabularyHead } from './heads.js';
import { ACTIVATIONS, EMBEDDING_LAYERS } from './parts.js';

const paddingOf = (config: EncoderConfig): number => config.pad_token_id ?? 1;

/** RoBERTa (Liu et al., 2019): BERT's encoder, with positions that start after the padding index. */
export const ROBERTA: EncoderFamily<'roberta'> = {
  kind: 'encoder',
  modelType: 'roberta',
  encoderName: 'roberta',
  title: 'RoBERTa',
  classPrefix: 'Roberta',
  inputs: ['input_ids', 'attention_mask'],
  blocks: 'encoder.layer',
  blockLayers: BERT.blockLayers,
  outerLayers: EMBEDDING_LAYERS,
  maxTokens: (config) => config.max_position_embeddings - paddingOf(config) - 1,
  createEncoder: (config) => new BertModel(config, { positionsAfter: paddingOf(config) }),
  heads: {
    'text-classification': twoLayerHead(ACTIVATIONS.tanh),
    'token-classification': labelHead,
    'question-answering': (config) => spanHead(config, 0),
    'masked-language-modeling': (config) =>
      vocabularyHead(
        config,
        { transform: 'lm_head.dense', norm: 'lm_head.layer_norm', decoder: 'lm_head.decoder' },
        ACTIVATIONS.gelu,
      ),
  },
};
