// DistilBERT (Sanh et al., 2019), with Hugging Face's names.
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';
import { SelfAttention, type TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import { activationOf, dense, Embeddings, type Encoder, norm, Stack } from './parts.js';

class MultiHeadSelfAttention extends SelfAttention {
  q_lin: Linear;
  k_lin: Linear;
  v_lin: Linear;
  out_lin: Linear;

  constructor(config: EncoderConfig) {
    super(config.num_attention_heads, config.attention_probs_dropout_prob);
    [this.q_lin, this.k_lin, this.v_lin, this.out_lin] = range(4).map(() => dense(config));
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    return this.out_lin.forward(this.attend(x, [this.q_lin, this.k_lin, this.v_lin], layout, firstOnly));
  }
}

class FFN extends Module {
  lin1: Linear;
  lin2: Linear;
  dropout: Dropout;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    [this.lin1, this.lin2] = [
      dense(config, config.hidden_size, config.intermediate_size),
      dense(config, config.intermediate_size),
    ];
    [this.dropout, this.activation] = [new Dropout(config.hidden_dropout_prob), activationOf(config)];
  }

  forward(x: Tensor): Tensor {
    return this.dropout.forward(this.lin2.forward(this.activation(this.lin1.forward(x))));
  }
}

class TransformerBlock extends Module {
  attention: MultiHeadSelfAttention;
  sa_layer_norm: LayerNorm;
  ffn: FFN;
  output_layer_norm: LayerNorm;

  constructor(config: EncoderConfig) {
    super();
    [this.attention, this.sa_layer_norm] = [new MultiHeadSelfAttention(config), norm(config)];
    [this.ffn, this.output_layer_norm] = [new FFN(config), norm(config)];
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    const attended = this.sa_layer_norm.forward(
      this.attention.forward(x, layout, firstOnly).add(firstOnly ? layout.firstTokens(x) : x),
    );
    return this.output_layer_norm.forward(this.ffn.forward(attended).add(attended));
  }
}

export class DistilBertModel extends Module implements Encoder {
  embeddings: Embeddings;
  transformer: Stack;

  constructor(config: EncoderConfig) {
    super();
    this.embeddings = new Embeddings(config);
    this.transformer = new Stack(
      new ModuleList(range(config.num_hidden_layers).map(() => new TransformerBlock(config))),
    );
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.transformer.forward(this.embeddings.forward(ids, undefined, layout), layout);
  }
}
