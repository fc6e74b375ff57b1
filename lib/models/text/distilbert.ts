// DistilBERT (Sanh et al., 2019), with Hugging Face's names.
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';
import { ALL_TOKENS, SelfAttention, type TokenLayout, type Wanted } from './attention.js';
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

  forward(x: Tensor, layout: TokenLayout): Tensor {
    return this.out_lin.forward(
      this.attend(
        [this.q_lin, this.k_lin, this.v_lin].map((projection) => projection.forward(x)),
        layout,
      ),
    );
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

  forward(x: Tensor, layout: TokenLayout, wanted: Wanted = ALL_TOKENS): Tensor {
    const attended = this.sa_layer_norm.forward(wanted(this.attention.forward(x, layout).add(x)));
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
