// A cascade as a Module: a tiny model inside a larger one, whose answers stand where it is sure.
import { InputError } from '../../common/errors.js';
import { isJsonObject } from '../../common/objects.js';
import { Module } from '../../nn/module.js';
import { Buffer } from '../../nn/parameter.js';
import { type CascadeRule, ruleIn } from '../../runtime/format/cascade.js';
import type { Config } from '../../runtime/format/config.js';
import { tensor, where, zeros } from '../../tensor/create.js';
import { embedding } from '../../nn/functional.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The key of the larger model's config that has the rule and the tiny model's config, and the tier's name in that model. */
export const FIRST_TIER = { key: 'sparsetorch_cascade', name: 'first_tier' } as const;

/** What a config says of its first tier, if it has one. */
export function cascadeIn(config: Readonly<Config>): { rule: CascadeRule; config: Config } | undefined {
  const stated = config[FIRST_TIER.key];
  if (stated === undefined) return undefined;
  const refusal = new InputError(
    `In config.json, '${FIRST_TIER.key}' is not as compress wrote it. Restore it, or remove it to use the larger model alone.`,
  );
  if (!isJsonObject(stated) || !isJsonObject(stated.config)) throw refusal;
  try {
    return { rule: ruleIn(stated), config: stated.config };
  } catch {
    throw refusal;
  }
}

/** It chooses as the runtime does, but saves no work, since both models answer every text. */
export class FirstTier<Tiny extends Module = Module> extends Module {
  /** `[vocabulary, 1]`, in whole numbers. */
  strangeness: Buffer;

  constructor(
    readonly model: Tiny,
    readonly rule: CascadeRule,
    vocabularySize: number,
  ) {
    super();
    this.strangeness = new Buffer(zeros([vocabularySize, 1]));
  }

  /** `[N]`. */
  private isFamiliar(ids: Tensor, real: Tensor): Tensor {
    const values = embedding(ids, this.strangeness).squeeze(2).mul(real);
    const counts = values.gt(0).to('float32').sum(1);
    return values.sum(1).le(counts.mul(this.rule.strangest)).logicalAnd(counts.gt(0));
  }

  /** `[N]`. The best logit is within its own margin, and is no doubt. */
  private isSure(logits: Tensor, real: Tensor): Tensor {
    const { margins, independent } = this.rule;
    const gaps = independent ? logits.abs() : logits.amax([-1], { keepdim: true }).sub(logits);
    const near = gaps
      .lt(tensor(margins, { device: logits.device }))
      .to('float32')
      .sum(-1);
    const doubts = independent ? near : near.sub(1);
    return (logits.ndim === 3 ? doubts.mul(real).sum(1) : doubts).lt(0.5);
  }

  /** Each text's logits: the tiny model's, or else `larger`. */
  forward(ids: Tensor, typeIds: Tensor | undefined, mask: Tensor, larger: Tensor): Tensor {
    const inputs = { input_ids: ids, attention_mask: mask, token_type_ids: typeIds };
    const { logits } = this.model.forward(inputs) as { logits: Tensor };
    const real = mask.ne(0).to('float32');
    const stands = this.isFamiliar(ids, real).logicalAnd(this.isSure(logits, real)).unsqueeze(1);
    return where(logits.ndim === 3 ? stands.unsqueeze(2) : stands, logits, larger);
  }
}

/** A cascade's first tier. */
export function firstTierOf<Model extends Module>(model: Model): FirstTier<Model> | undefined {
  const tier: unknown = Reflect.get(model, FIRST_TIER.name);
  return tier instanceof FirstTier ? (tier as FirstTier<Model>) : undefined;
}
