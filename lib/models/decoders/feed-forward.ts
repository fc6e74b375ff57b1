import { range } from '../../common/numbers.js';
import { mapValues } from '../../common/objects.js';
import { ABILITIES, type Abilities, type Experts } from '../../nn/abilities.js';
import { ModuleList } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { tensor, zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { tidy, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Sequences } from './attention.js';
import type { DecoderFamily } from './family.js';
import type { Parts } from './parts.js';

const TOKENS_FOR_IDLE_EXPERTS = 256;

/** `down(activation(gate(x)) * up(x))`, under the family's names for the three. */
export class GatedMlp extends Module {
  gate_up_proj: Linear | null = null;
  private readonly names: DecoderFamily['feedForwardNames'];
  private readonly activation: (x: Tensor) => Tensor;

  constructor(parts: Parts, inner: number) {
    super();
    const { hidden_size: width, mlp_bias: bias } = parts.config;
    this.names = parts.family.feedForwardNames;
    this.activation = parts.activation();
    if (parts.family.joinsProjections) {
      this.gate_up_proj = parts.linear(width, 2 * inner, bias);
    } else {
      this.replaceMember(this.names.gate, parts.linear(width, inner, bias));
      this.replaceMember(this.names.up, parts.linear(width, inner, bias));
    }
    this.replaceMember(this.names.down, parts.linear(inner, width, bias));
  }

  forward(x: Tensor): Tensor {
    const { gate, up, down } = mapValues(this.names, (name) => Reflect.get(this, name) as Linear);
    const gated = (): Tensor => {
      const [gates, values] = this.gate_up_proj?.forward(x).chunk(2, -1) ?? [gate.forward(x), up.forward(x)];
      return this.activation(gates).mul(values);
    };
    return tidy(() => down.forward(tidy(gated)));
  }
}

/** Sends each token to its few best experts, and adds their answers by the router's weights. */
export class MixtureOfExperts extends Module {
  gate: Linear;
  experts: ModuleList<GatedMlp>;
  private readonly chosen: number;
  private readonly renormalizes: boolean;
  private watcher: Parameters<Experts['watch']>[0] | undefined;

  constructor(parts: Parts) {
    super();
    const { config } = parts;
    this.gate = parts.linear(config.hidden_size, config.num_experts, false, { isRouter: true });
    this.experts = new ModuleList(
      range(config.num_experts).map(
        () => new GatedMlp(parts, config.moe_intermediate_size ?? config.intermediate_size),
      ),
    );
    this.chosen = config.num_experts_per_tok;
    this.renormalizes = parts.family.renormalizesExperts(config);
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    const watch: Experts['watch'] = (see) => {
      this.watcher = see;
      return () => {
        this.watcher = undefined;
      };
    };
    return {
      experts: {
        count: [...this.experts].length,
        chosen: this.chosen,
        watch,
        keepOnly: (kept) => this.keepOnly(kept),
      },
    };
  }

  private keepOnly(kept: readonly number[]): void {
    const { weight } = this.gate;
    this.experts = new ModuleList([...this.experts].filter((_, index) => kept.includes(index)));
    untracked(() =>
      weight.become(weight.detach().indexSelect(0, tensor(kept, { dtype: 'int64', device: weight.device }))),
    );
    Object.assign(this.gate, { outFeatures: kept.length });
  }

  forward(x: Tensor, { isCalibrating }: Pick<Sequences, 'isCalibrating'> = {}): Tensor {
    const tokens = x.flatten(0, 1);
    const { values, indices } = this.gate.forward(tokens).softmax(1).topk(this.chosen);
    const weights = this.renormalizes ? values.div(values.sum(1, { keepdim: true })) : values;
    const output = zerosLike(tokens);
    [...this.experts].forEach((expert, index) =>
      tidy(() => {
        const isChosen = indices.eq(index);
        const rows = isChosen.any(1).nonzero().flatten();
        if (rows.numel() > 0) {
          const weighted = expert
            .forward(tokens.indexSelect(0, rows))
            .mul(weights.maskedSelect(isChosen).unsqueeze(1));
          this.watcher?.(index, weighted);
          call('index_add_', output, 0, rows, weighted);
        } else if (isCalibrating) {
          expert.forward(tokens.slice(0, 0, TOKENS_FOR_IDLE_EXPERTS));
        }
      }),
    );
    return output.reshape(x.shape);
  }
}
