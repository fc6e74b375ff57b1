import fs from 'node:fs';
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { writeAtomically } from '../../common/files.js';
import { range } from '../../common/numbers.js';
import { isMatch } from '../../match/modules.js';
import { abilitiesOf, type Experts } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { ModifierContext } from '../../schedule/context.js';
import { CalibratedModifier } from './calibrated.js';

function mixturesIn(
  modules: readonly [string, Module][],
): { name: string; module: Module; experts: Experts }[] {
  return modules.flatMap(([name, module]) => {
    const { experts } = abilitiesOf(module);
    return experts ? { name, module, experts } : [];
  });
}

/** REAP (Lasby et al., 2025): removes from each layer the experts that add least to the tokens that they get. */
export class REAPPruningModifier extends CalibratedModifier.with({
  /** The share of the experts to remove. */
  sparsity: setting.fraction,
  /** May name no mixture of experts, since all must keep equally many. */
  ignore: setting.names.default([]),
  /** A JSON file that lists each layer's remaining experts. */
  reportPath: z.string().optional(),
}) {
  private remaining: number = 0;
  private readonly kept: Record<string, number[]> = {};

  override initialize({ model }: ModifierContext): void {
    const mixtures = mixturesIn(model.namedModules());
    if (mixtures.length === 0) this.fail([], 'the model has no mixture of experts.');
    if (mixtures.some(({ name, module }) => isMatch(name, module, this.ignore))) {
      this.fail(['ignore'], 'config.json has one number of experts for all layers, so none can be ignored.');
    }
    const { count, chosen } = mixtures[0].experts;
    this.remaining = count - Math.floor(count * this.sparsity);
    if (this.remaining === count || this.remaining < chosen) {
      this.fail(
        ['sparsity'],
        `'sparsity' leaves ${this.remaining} of ${count} experts. It must remove one, and leave the ${chosen} that a token goes to.`,
      );
    }
  }

  /** @internal */
  override prepare(model: Module): void {
    const provenance = provenanceOf(model);
    const stated = ['num_experts', 'num_local_experts'].filter((key) => key in (provenance.config ?? {}));
    const keys = stated.length > 0 ? stated : ['num_local_experts'];
    provenance.config = {
      ...provenance.config,
      ...Object.fromEntries(keys.map((key) => [key, this.remaining])),
    };
  }

  /** @internal */
  compress(block: Block): void {
    const tallies = mixturesIn(block.modules).map(({ name, experts }) => {
      const seen = range(experts.count).map(() => ({ lengths: 0, tokens: 0 }));
      const stop = experts.watch((expert, weighted) => {
        seen[expert].lengths += weighted.square().sum(1).sqrt().sum().item();
        seen[expert].tokens += weighted.size(0);
      });
      return { name, experts, seen, stop };
    });
    if (tallies.length === 0) return;
    try {
      block.calibrate({ layers: [], see: () => undefined });
    } finally {
      for (const { stop } of tallies) stop();
    }
    for (const { name, experts, seen } of tallies) {
      const saliency = seen.map(({ lengths, tokens }) => lengths / Math.max(1, tokens));
      const best = range(experts.count).sort((a, b) => saliency[b] - saliency[a]);
      this.kept[name] = best.slice(0, this.remaining).sort((a, b) => a - b);
      experts.keepOnly(this.kept[name]);
    }
    block.forgetResults();
    if (this.reportPath !== undefined) {
      writeAtomically(this.reportPath, (draft) => fs.writeFileSync(draft, JSON.stringify(this.kept)));
    }
  }
}
