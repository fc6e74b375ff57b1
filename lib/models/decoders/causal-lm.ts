import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { checkOptions, mapKeys, present, toList } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { ABILITIES, type Abilities } from '../../nn/abilities.js';
import { ModuleList } from '../../nn/containers.js';
import { type Config, heritageOf } from '../../nn/heritage.js';
import { checkTextInputs, deviceOf } from '../../nn/inputs.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { crossEntropy } from '../../nn/loss-functions.js';
import { inEvalMode, Module } from '../../nn/module.js';
import type { RMSNorm } from '../../nn/normalization.js';
import { arange, tensor } from '../../tensor/create.js';
import type { Device } from '../../tensor/device.js';
import { tidy, untracked } from '../../tensor/scope.js';
import { Tensor } from '../../tensor/tensor.js';
import { familyOf } from '../registry.js';
import { Attention, type Sequences } from './attention.js';
import { type DecoderConfig, readDecoderConfig } from './config.js';
import { GatedMlp, MixtureOfExperts } from './feed-forward.js';
import { Parts } from './parts.js';
import { rotation } from './rotary.js';
import { stagingOf } from './stages.js';

type FeedForward = GatedMlp | MixtureOfExperts;

class DecoderLayer extends Module {
  self_attn: Attention;
  mlp: FeedForward | null = null;
  block_sparse_moe: FeedForward | null = null;
  input_layernorm: RMSNorm;
  post_attention_layernorm: RMSNorm;

  constructor(parts: Parts, index: number) {
    super();
    const {
      num_experts: experts,
      mlp_only_layers: denseLayers,
      decoder_sparse_step: step,
      intermediate_size: inner,
    } = parts.config;
    const isSparse = experts > 0 && !denseLayers.includes(index) && (index + 1) % step === 0;
    this.self_attn = parts.named(new Attention(parts, index), 'Attention');
    const feedForward = isSparse
      ? new MixtureOfExperts(parts)
      : parts.named(new GatedMlp(parts, inner), 'MLP');
    this[isSparse ? parts.family.expertsName : 'mlp'] = feedForward;
    this.input_layernorm = parts.norm();
    this.post_attention_layernorm = parts.norm();
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    const attended = tidy(() => x.add(this.self_attn.forward(this.input_layernorm.forward(x), sequences)));
    const feedForward = present(this.mlp ?? this.block_sparse_moe);
    return tidy(() =>
      attended.add(feedForward.forward(this.post_attention_layernorm.forward(attended), sequences)),
    );
  }
}

/** A language model up to its last hidden states. */
export abstract class DecoderLayers extends Module {
  embed_tokens: Embedding;
  layers: ModuleList<DecoderLayer>;
  norm: RMSNorm;

  constructor(parts: Parts) {
    super();
    this.embed_tokens = parts.embedding();
    this.layers = new ModuleList(
      range(parts.config.num_hidden_layers).map((index) =>
        parts.named(new DecoderLayer(parts, index), 'DecoderLayer'),
      ),
    );
    this.norm = parts.norm();
  }

  protected run(ids: Tensor, sequences: Sequences): Tensor {
    return this.norm.forward(
      [...this.layers].reduce((x, layer) => layer.forward(x, sequences), this.embed_tokens.forward(ids)),
    );
  }
}

class Decoder extends DecoderLayers {
  forward(ids: Tensor, sequences: Sequences): Tensor {
    return this.run(ids, sequences);
  }
}

/** Integer tensors `[N, L]`, under Hugging Face's names. */
export type CausalInputs = { input_ids: Tensor; attention_mask?: Tensor; labels?: Tensor };

/** A language model, such as Llama, Mistral or Qwen, with Hugging Face's names. */
export class CausalLM extends Module {
  model: Decoder;
  lm_head: Linear;
  /** @internal */
  readonly settings: DecoderConfig;
  private readonly className: string;

  /** Takes the contents of a config.json, and starts from random weights. */
  constructor(config: Config, { device = 'cpu' }: { device?: Device } = {}) {
    super();
    const family = familyOf(config, 'decoder');
    this.settings = readDecoderConfig(config, family.defaults);
    this.className = `${family.classPrefix}ForCausalLM`;
    const parts = new Parts(family, this.settings, device);
    this.model = new Decoder(parts);
    this.lm_head = parts.linear(this.settings.hidden_size, this.settings.vocab_size);
    if (this.settings.tie_word_embeddings) this.lm_head.weight = this.model.embed_tokens.weight;
    heritageOf(this).config = { ...config, architectures: [this.classNames()[0]] };
  }

  override classNames(): string[] {
    return [this.className, ...super.classNames()];
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    return {
      maxTokens: this.settings.max_position_embeddings,
      textInputs: ['input_ids'],
      blocks: 'model.layers',
      staging: stagingOf(this),
    };
  }

  private hidden(ids: Tensor, start: number, rest: Partial<Sequences>): Tensor {
    const end = start + ids.size(1);
    return this.model.forward(ids, {
      ...rest,
      rotate: rotation(this.settings, arange(start, end, { device: ids.device }), end),
    });
  }

  /** From token ids `[N, L]` to `logits` for each next token; with `labels`, their `loss` too. */
  forward(given: CausalInputs | Tensor): { logits: Tensor; loss?: Tensor } {
    if (given instanceof Tensor) return this.forward({ input_ids: given });
    checkTextInputs(this.classNames()[0], given, ['input_ids', 'attention_mask', 'labels']);
    const inputs: Partial<CausalInputs> = mapKeys(given, snakeCase);
    const { input_ids: ids, attention_mask: mask, labels } = inputs;
    if (!(ids instanceof Tensor) || ids.ndim !== 2) {
      throw new InputError('input_ids must be a tensor of shape [batch, tokens].');
    }
    return tidy(() => {
      const logits = this.lm_head.forward(this.hidden(ids, 0, { mask: mask?.ne(0) }));
      return labels
        ? { loss: crossEntropy(logits.slice(1, 0, -1).flatten(0, 1), labels.slice(1, 1).flatten()), logits }
        : { logits };
    });
  }

  private row(ids: readonly number[]): Tensor {
    return tensor([ids], { dtype: 'int64', device: deviceOf(this) });
  }

  /** `exp` of the mean loss over all tokens of these sequences of ids, but each one's first. */
  perplexity(sequences: readonly (readonly number[])[]): number {
    let total = 0;
    let count = 0;
    for (const ids of sequences.filter(({ length }) => length > 1)) {
      const loss = untracked(() =>
        inEvalMode(
          this,
          () => this.forward({ input_ids: this.row(ids), labels: this.row(ids) }).loss?.item() ?? NaN,
        ),
      );
      total += loss * (ids.length - 1);
      count += ids.length - 1;
    }
    if (count === 0) throw new InputError('Perplexity needs a sequence of at least two tokens.');
    return Math.exp(total / count);
  }

  /** The likeliest next token, again and again, until an end token or `maxNewTokens` (32). Returns the new ids. */
  generate(prompt: readonly number[], options: { maxNewTokens?: number } = {}): number[] {
    checkOptions('generate', options, ['maxNewTokens']);
    if (!prompt?.length) throw new InputError('generate takes the ids of at least one token.');
    const ends = toList(heritageOf(this).config?.eos_token_id);
    const ids = [...prompt];
    const cache = new Map<Module, Tensor[]>();
    let cached = 0;
    while (ids.length < prompt.length + (options.maxNewTokens ?? 32)) {
      const likeliest = (): number => {
        const hidden = this.hidden(this.row(ids.slice(cached)), cached, { cache });
        return this.lm_head.forward(hidden.select(1, -1)).argmax().item();
      };
      const next = untracked(() => inEvalMode(this, likeliest));
      cached = ids.length;
      ids.push(next);
      if (ends.includes(next)) break;
    }
    return ids.slice(prompt.length);
  }
}
