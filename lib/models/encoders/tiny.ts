// The tiny students that `compress` makes: a table of words, and after it nothing, convolutions or a few narrow blocks.
import { z } from 'zod';
import { range } from '../../common/numbers.js';
import { ModuleDict, ModuleList } from '../../nn/containers.js';
import { pad } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { cat } from '../../tensor/create.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import type { TokenLayout } from './attention.js';
import { BERT, BertAttention, BertLayer, BertSelfAttention } from './bert.js';
import type { EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import { labelHead, spanHead } from './heads.js';
import { Embeddings, embeddingTable, type Encoder, runBlocks } from './parts.js';
import { poolingStep } from './pooling.js';

const ownSchema = z.object({ token_mixer: z.enum(['none', 'convolution', 'attention']) });

/** How a tiny student's tokens learn of each other. */
export type TokenMixer = z.output<typeof ownSchema>['token_mixer'];

/** `relu(dense(a token and its neighbours))`, which a later one adds to its input. */
export class TokenConvolution extends Module {
  /** How many tokens it sees on each side. */
  readonly reach: number = 1;
  dense: Linear;

  constructor(
    inputs: number,
    outputs: number,
    readonly isResidual: boolean,
  ) {
    super();
    this.dense = new Linear((2 * this.reach + 1) * inputs, outputs);
  }

  /** `real` is `[N, L, 1]`, and 0 for padding. */
  forward(x: Tensor, real: Tensor): Tensor {
    const span = 2 * this.reach;
    const padded = pad(x.mul(real), [0, 0, this.reach, this.reach]);
    const shifted = range(span + 1).map((shift) =>
      padded.slice(1, shift, shift < span ? shift - span : undefined),
    );
    const found = this.dense.forward(cat(shifted, 2)).relu();
    return this.isResidual ? found.add(x) : found;
  }
}

/** With no convolution it is a bag of tokens. */
class ConvolutionalEncoder extends Module implements Encoder {
  embeddings: ModuleDict = new ModuleDict();
  layer: ModuleList<TokenConvolution>;

  constructor(config: EncoderConfig, layerCount: number) {
    super();
    const { embedding_width: tableWidth, hidden_size: width } = config;
    this.embeddings.set('word_embeddings', embeddingTable(config, config.vocab_size, tableWidth));
    this.layer = new ModuleList(
      range(layerCount).map((at) => new TokenConvolution(at === 0 ? tableWidth : width, width, at > 0)),
    );
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    const words = asTensor(this.embeddings.getSubmodule('word_embeddings').forward(ids));
    const real = layout.mask.flatten(1).unsqueeze(2).to(words.dtype);
    return [...this.layer].reduce((x, layer) => layer.forward(x, real), words);
  }
}

class ShallowTransformer extends Module implements Encoder {
  embeddings: Embeddings;
  layer: ModuleList<BertLayer>;

  constructor(config: EncoderConfig) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: true });
    const block = (): BertLayer =>
      new BertLayer(config, new BertAttention(config, new BertSelfAttention(config)));
    this.layer = new ModuleList(range(config.num_hidden_layers).map(block));
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return runBlocks(this.layer, this.embeddings.forward(ids, typeIds, layout), layout);
  }
}

/** The family of tiny students. */
export const TINY: EncoderFamily<'model'> = {
  ...BERT,
  modelType: 'sparsetorch-tiny',
  encoderName: 'model',
  title: 'A tiny student',
  classPrefix: 'Tiny',
  configKeys: { embedding_width: 'embedding_size' },
  blocks: 'layer',
  keepsHiddenSize: true,
  createEncoder(config) {
    const { token_mixer: mixer } = readConfig(ownSchema, config.stated);
    if (mixer === 'attention') return new ShallowTransformer(config);
    return new ConvolutionalEncoder(config, mixer === 'none' ? 0 : config.num_hidden_layers);
  },
  heads: {
    'text-classification': (config, labelCount) => [
      poolingStep(['mean', 'max']),
      ...labelHead({ ...config, hidden_size: 2 * config.hidden_size }, labelCount),
    ],
    'token-classification': labelHead,
    'question-answering': (config) => spanHead(config, 0),
  },
};
