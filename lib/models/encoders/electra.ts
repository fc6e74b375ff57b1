import { BERT, BertModel } from './bert.js';
import type { EncoderFamily } from './family.js';
import { twoLayerHead, vocabularyHead } from './heads.js';
import { ACTIVATIONS, EMBEDDING_LAYERS } from './parts.js';

/** ELECTRA (Clark et al., 2020): BERT's encoder, whose embeddings may be narrower than its blocks. */
export const ELECTRA: EncoderFamily<'electra'> = {
  ...BERT,
  modelType: 'electra',
  encoderName: 'electra',
  title: 'ELECTRA',
  classPrefix: 'Electra',
  configKeys: { embedding_width: 'embedding_size' },
  defaults: { embedding_width: 128, hidden_size: 256, num_attention_heads: 4, intermediate_size: 1024 },
  outerLayers: { ...EMBEDDING_LAYERS, afterSum: ['embeddings.LayerNorm', 'embeddings_project'] },

  createEncoder: (config) => new BertModel(config, {}),
  heads: {
    ...BERT.heads,
    'text-classification': twoLayerHead(ACTIVATIONS.gelu),
    'masked-language-modeling': (config) =>
      vocabularyHead(
        config,
        {
          transform: 'generator_predictions.dense',
          norm: 'generator_predictions.LayerNorm',
          decoder: 'generator_lm_head',
        },
        ACTIVATIONS.gelu,
      ),
  },
};
