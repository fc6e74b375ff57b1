// A language model's blocks as an encoder. Each token sees those before it, so the last one stands for the text.
import { z } from 'zod';
import { Linear } from '../../nn/linear.js';
import { numberIn } from '../../runtime/format/config.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type DecoderConfig, readDecoderConfig } from '../decoders/config.js';
import type { DecoderFamily } from '../decoders/family.js';
import { DecoderLayers } from '../decoders/layers.js';
import { Parts } from '../decoders/parts.js';
import { placed } from '../decoders/rotary.js';
import { readConfig } from '../read-config.js';
import type { TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import type { Encoder } from './parts.js';
import { poolingStep } from './pooling.js';

/** Keys that embedders with code of their own use to see both ways. */
const causalSchema = z.object({
  is_causal: z.literal(true).optional(),
  use_bidirectional_attention: z.literal(false).optional(),
});

class DecoderEncoder extends DecoderLayers implements Encoder {
  private readonly settings: DecoderConfig;

  constructor(family: DecoderFamily, settings: DecoderConfig) {
    super(new Parts(family, settings, 'cpu'));
    this.settings = settings;
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.run(ids, { ...placed(this.settings, layout.positions(), 0), mask: layout.mask.flatten(1) });
  }
}

/** The family of embedders that are made from these language models. */
export function embedderFamilyOf(family: DecoderFamily): EncoderFamily<'model'> {
  const settingsOf = ({ stated }: EncoderConfig): DecoderConfig => {
    readConfig(causalSchema, stated);
    return readDecoderConfig(stated, family);
  };
  const { gate, up, down } = family.feedForwardNames;
  return {
    kind: 'encoder',
    modelType: family.modelType,
    encoderName: 'model',
    title: family.classPrefix,
    classPrefix: family.classPrefix,
    configKeys: { head_width: 'head_dim' },
    defaults: { hidden_act: 'silu', head_width: numberIn(family.defaults, 'head_dim') },
    inputs: ['input_ids', 'attention_mask'],
    blocks: 'layers',
    blockLayers: {
      query: 'self_attn.q_proj',
      key: 'self_attn.k_proj',
      value: 'self_attn.v_proj',
      attended: 'self_attn.o_proj',
      attentionNorm: 'input_layernorm',
      expand: `mlp.${gate}`,
      gates: [`mlp.${up}`],
      contract: `mlp.${down}`,
      feedForwardNorm: 'post_attention_layernorm',
      normsFirst: true,
    },
    outerLayers: { words: 'embed_tokens', afterSum: [], finalNorm: 'norm' },
    keepsAllHeads: true,
    keepsHiddenSize: true,
    pooling: 'last',
    maxTokens: (config) => settingsOf(config).max_position_embeddings,
    createEncoder: (config) => new DecoderEncoder(family, settingsOf(config)),
    usesDistances: () => true,
    heads: {
      'text-classification': (config, labelCount) => [
        poolingStep(['last']),
        ['score', new Linear(config.hidden_size, labelCount, { bias: false })],
      ],
    },
  };
}
