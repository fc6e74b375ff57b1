import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CausalAttention, type Sequences } from './attention.js';
import type { DecoderFamily } from './family.js';
import type { Trunk, TrunkLayers } from './layers.js';
import { LLAMA } from './llama.js';
import type { Parts } from './parts.js';

/** Its files hold these weights as `[inputs, outputs]`. In memory they are Linear layers, as in any other family. */
const CONV1D_WEIGHT = /\.c_(attn|proj|fc)\.weight$/;

function conv1d(parts: Parts, inputs: number, outputs: number): Linear {
  const layer = parts.linear(inputs, outputs, true);
  const names = [...layer.classNames(), 'Conv1D'];
  return Object.assign(layer, { classNames: () => names });
}

class Attention extends CausalAttention {
  c_attn: Linear;
  c_proj: Linear;

  constructor(parts: Parts, layer: number) {
    super(parts, layer);
    const { hidden_size: width } = parts.config;
    this.c_attn = conv1d(parts, width, 3 * width);
    this.c_proj = conv1d(parts, width, width);
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    return this.c_proj.forward(
      this.attend(
        this.c_attn
          .forward(x)
          .chunk(3, 2)
          .map((part) => this.inHeads(part)),
        sequences,
      ),
    );
  }
}

class MLP extends Module {
  c_fc: Linear;
  c_proj: Linear;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(parts: Parts) {
    super();
    const { hidden_size: width, intermediate_size: inner } = parts.config;
    this.c_fc = conv1d(parts, width, inner);
    this.c_proj = conv1d(parts, inner, width);
    this.activation = parts.activation();
  }

  forward(x: Tensor): Tensor {
    return tidy(() => this.c_proj.forward(tidy(() => this.activation(this.c_fc.forward(x)))));
  }
}

class Block extends Module {
  ln_1: LayerNorm;
  attn: Attention;
  ln_2: LayerNorm;
  mlp: MLP;

  constructor(parts: Parts, index: number) {
    super();
    this.ln_1 = parts.layerNorm();
    this.attn = parts.named(new Attention(parts, index), 'Attention');
    this.ln_2 = parts.layerNorm();
    this.mlp = parts.named(new MLP(parts), 'MLP');
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    const attended = tidy(() => x.add(this.attn.forward(this.ln_1.forward(x), sequences)));
    return tidy(() => attended.add(this.mlp.forward(this.ln_2.forward(attended))));
  }
}

class Transformer extends Module implements Trunk {
  wte: Embedding;
  wpe: Embedding;
  h: ModuleList<Block>;
  ln_f: LayerNorm;

  constructor(parts: Parts) {
    super();
    this.wte = parts.embedding();
    this.wpe = parts.embedding(parts.config.max_position_embeddings);
    this.h = new ModuleList(
      range(parts.config.num_hidden_layers).map((index) => parts.named(new Block(parts, index), 'Block')),
    );
    this.ln_f = parts.layerNorm();
  }

  outline(): TrunkLayers {
    return {
      names: { tables: ['wte', 'wpe'], blocks: 'h', norm: 'ln_f' },
      words: this.wte,
      blocks: [...this.h],
      norm: this.ln_f,
    };
  }

  embed(ids: Tensor, { positions, length }: Sequences): Tensor {
    const most = this.wpe.numEmbeddings;
    if (length > most) {
      throw new InputError(`The model takes at most ${most} tokens, but got ${length}. Shorten the text.`);
    }
    return this.wte.forward(ids).add(this.wpe.forward(positions));
  }

  forward(ids: Tensor, sequences: Sequences): Tensor {
    return this.ln_f.forward(
      [...this.h].reduce((x, block) => block.forward(x, sequences), this.embed(ids, sequences)),
    );
  }
}

/** GPT-2 (Radford et al., 2019): a table of positions, LayerNorm, and no gate. */
export const GPT2: DecoderFamily = {
  ...LLAMA,
  modelType: 'gpt2',
  classPrefix: 'GPT2',
  defaults: {
    vocab_size: 50_257,
    n_positions: 1024,
    n_embd: 768,
    n_layer: 12,
    n_head: 12,
    activation_function: 'gelu_new',
    layer_norm_epsilon: 1e-5,
    tie_word_embeddings: true,
  },
  translate(config) {
    const width = Number(config.hidden_size ?? config.n_embd);
    const heads = Number(config.num_attention_heads ?? config.n_head);
    return {
      hidden_size: width,
      num_attention_heads: heads,
      num_key_value_heads: heads,
      head_dim: width / heads,
      intermediate_size: config.n_inner ?? 4 * width,
      num_hidden_layers: config.num_hidden_layers ?? config.n_layer,
      max_position_embeddings: config.max_position_embeddings ?? config.n_positions,
      hidden_act: config.activation_function,
      rms_norm_eps: config.layer_norm_epsilon,
    };
  },
  createTrunk: (parts) => new Transformer(parts),
  storedForm: {
    isTransposed: (name) => CONV1D_WEIGHT.test(name),
    rename(name) {
      if (/\.attn\.(masked_)?bias$/.test(name)) return undefined;
      return /^(wte|wpe|h|ln_f)\./.test(name) ? `transformer.${name}` : name;
    },
  },
};
