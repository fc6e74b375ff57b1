import { z } from 'zod';
import type { Block } from '../../algorithms/calibration/block.js';
import type { SparsityTarget } from '../../algorithms/calibration/compensation.js';
import { type InputStatistics, StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { toList } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { hasClass, isMatch } from '../../match/modules.js';
import type { Module } from '../../nn/module.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedModifier } from './calibrated.js';

/** Prunes the Linear layers that `targets` name or hold. The output layer goes only by its own name. */
export abstract class CalibratedPruningModifier extends CalibratedModifier.with({
  /** One for all, or one for each layer in the model's order. */
  sparsity: z.union([setting.fraction, z.array(setting.fraction)]).optional(),
  /** `N:M` prunes N of every M adjacent inputs; `0:0` is unstructured. */
  maskStructure: z
    .string()
    .regex(/^\d+:\d+$/, "must look like '2:4'")
    .default('0:0'),
  targets: setting.names.default(['Linear']),
  ignore: setting.names.default([]),
  preserveSparsityMask: false,
}) {
  private sparsities = new Map<Module, number>();

  protected abstract readonly needsGram: boolean;
  protected abstract prune(weight: Tensor, inputs: InputStatistics, target: SparsityTarget): void;

  private get pattern(): SparsityTarget['pattern'] {
    const [n, m] = this.maskStructure.split(':').map(Number);
    return n === 0 ? undefined : [n, m];
  }

  protected override check(): void {
    const { pattern, sparsity } = this;
    if (!pattern && sparsity === undefined) this.fail([], "'sparsity' is missing.");
    if (pattern && pattern[0] >= pattern[1]) {
      this.fail(['maskStructure'], "'mask_structure' needs N below M.");
    }
  }

  override initialize({ model }: ModifierContext): void {
    const named = model.namedModules();
    const roots = toList(this.targets).flatMap((target, index) => {
      const found = named.filter(([name, module]) => isMatch(name, module, target)).map(([name]) => name);
      return found.length > 0
        ? found
        : this.fail(
            ['targets', index],
            `'${target}' matches no module of the model.${suggest(
              target,
              named.map(([name]) => name),
            )}`,
          );
    });
    const ordered = named
      .map(([name]) => name)
      .filter((name) => roots.includes(name) && (name !== 'lm_head' || toList(this.targets).includes(name)));
    if (Array.isArray(this.sparsity) && this.sparsity.length !== ordered.length) {
      this.fail(
        ['sparsity'],
        `'sparsity' has ${this.sparsity.length} entries, but 'targets' match ${ordered.length} modules.`,
      );
    }
    this.sparsities = new Map();
    for (const [name, module] of named) {
      const root = ordered.findLastIndex((other) => `${name}.`.startsWith(`${other}.`));
      if (root < 0 || !hasClass(module, /^Linear$/) || isMatch(name, module, this.ignore)) continue;
      const inputs = (module as Weighted).weight.size(1);
      if (this.pattern && inputs % this.pattern[1] !== 0) {
        this.fail(
          ['maskStructure'],
          `${this.maskStructure} does not divide the ${inputs} inputs of ${name}.`,
        );
      }
      this.sparsities.set(module, (Array.isArray(this.sparsity) ? this.sparsity[root] : this.sparsity) ?? 0);
    }
  }

  /** @internal */
  override changes(_name: string, module: Module): boolean {
    return this.sparsities.has(module);
  }

  /** @internal */
  compress(block: Block): void {
    const layers = block.modules.map(([, module]) => module).filter((module) => this.sparsities.has(module));
    if (layers.length === 0) return;
    const statistics = new StatisticsByLayer({ gram: this.needsGram, channels: !this.needsGram });
    block.calibrate({
      layers,
      see: (layer, input) => statistics.see(layer, input),
      finish: (layer: Weighted) =>
        this.prune(layer.weight, statistics.of(layer), {
          sparsity: this.sparsities.get(layer) ?? 0,
          pattern: this.pattern,
        }),
    });
  }
}
