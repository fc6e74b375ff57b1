import { InputError } from '../../common/errors.js';
import { checkOptions, mapKeys } from '../../common/objects.js';
import { snakeCase } from '../../common/spelling.js';
import { endTokensOf } from '../../formats/tokenizer-files.js';
import { type Abilities, ABILITIES, type StoredForm } from '../../nn/abilities.js';
import { checkTextInputs, deviceOf } from '../../nn/inputs.js';
import type { Linear } from '../../nn/linear.js';
import { crossEntropy } from '../../nn/loss-functions.js';
import { inEvalMode, Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { Config } from '../../runtime/format/config.js';
import { arange, tensor } from '../../tensor/create.js';
import type { Device } from '../../tensor/device.js';
import { tidy, untracked } from '../../tensor/scope.js';
import { Tensor } from '../../tensor/tensor.js';
import { familyOf } from '../registry.js';
import type { Sequences } from './attention.js';
import { type DecoderConfig, readDecoderConfig } from './config.js';
import type { DecoderFamily } from './family.js';
import { DecoderLayers, type Trunk } from './layers.js';
import { Parts } from './parts.js';
import { placed, switchingLength } from './rotary.js';
import { stagingOf } from './stages.js';

class Decoder extends DecoderLayers {
  forward(ids: Tensor, sequences: Sequences): Tensor {
    return this.run(ids, sequences);
  }
}

function storedFormOf({ storedForm: own }: DecoderFamily): StoredForm {
  return {
    isTransposed: own?.isTransposed ?? (() => false),
    rename(name) {
      // Older files store these, though they follow from the config.
      if (name.endsWith('.inv_freq')) return undefined;
      return own?.rename ? own.rename(name) : name;
    },
  };
}

/** Integer tensors `[N, L]`, under Hugging Face's names. */
export type CausalInputs = { input_ids: Tensor; attention_mask?: Tensor; labels?: Tensor };

/** A language model, such as Llama, Qwen or GPT-2, with Hugging Face's names. */
export class CausalLM extends Module {
  /** All but the head. GPT-2 has it as `transformer` instead. */
  declare model: Decoder;
  declare lm_head: Linear;
  /** @internal */
  readonly settings: DecoderConfig;
  /** @internal */
  readonly trunkName: string;
  /** @internal */
  readonly family: DecoderFamily;

  /** Takes the contents of a config.json, and starts from random weights. */
  constructor(config: Config, { device = 'cpu' }: { device?: Device } = {}) {
    super();
    this.family = familyOf(config, 'decoder');
    this.settings = readDecoderConfig(config, this.family);
    const parts = new Parts(this.family, this.settings, device);
    this.trunkName = this.family.createTrunk ? 'transformer' : 'model';
    this.replaceMember(this.trunkName, this.family.createTrunk?.(parts) ?? new Decoder(parts));
    this.lm_head = parts.linear(this.settings.hidden_size, this.settings.vocab_size);
    if (this.settings.tie_word_embeddings) this.lm_head.weight = this.trunk.outline().words.weight;
    provenanceOf(this).config = { ...config, architectures: [this.classNames()[0]] };
  }

  /** @internal */
  get trunk(): Trunk {
    return Reflect.get(this, this.trunkName) as Trunk;
  }

  override classNames(): string[] {
    const suffix = this.trunkName === 'transformer' ? 'LMHeadModel' : 'ForCausalLM';
    return [this.family.classPrefix + suffix, ...super.classNames()];
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    return {
      maxTokens: this.settings.max_position_embeddings,
      textInputs: ['input_ids'],
      blocks: `${this.trunkName}.${this.trunk.outline().names.blocks}`,
      staging: stagingOf(this),
      storedForm: storedFormOf(this.family),
    };
  }

  private hidden(ids: Tensor, start: number, rest: Partial<Sequences>): Tensor {
    const end = start + ids.size(1);
    const positions = arange(start, end, { device: ids.device });
    return this.trunk.forward(ids, { ...rest, ...placed(this.settings, positions, end) });
  }

  private logitsOf(hidden: Tensor): Tensor {
    const logits = this.lm_head.forward(hidden);
    const cap = this.settings.final_logit_softcapping;
    return cap ? logits.div(cap).tanh().mul(cap) : logits;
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
      const logits = this.logitsOf(this.hidden(ids, 0, { mask: mask?.ne(0) }));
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
    const ends = endTokensOf(provenanceOf(this));
    const ids = [...prompt];
    const cache = new Map<Module, Tensor[]>();
    let cached = 0;
    while (ids.length < prompt.length + (options.maxNewTokens ?? 32)) {
      // The cached keys were turned by the factors for short texts.
      if (ids.length === switchingLength(this.settings) + 1) {
        cache.clear();
        cached = 0;
      }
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
