import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import type { SparsityTarget } from '../../algorithms/calibration/compensation.js';
import { type InputStatistics, StatisticsByLayer } from '../../algorithms/calibration/input-statistics.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { outlierShare, owlSparsities } from '../../algorithms/calibration/owl.js';
import { toList } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { hasClass, isMatch } from '../../match/modules.js';
import { abilitiesOf, isInBlocks } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedModifier } from './calibrated.js';

/** Prunes the Linear layers that `targets` name or hold. The output layer goes only by its own name. */
export abstract class CalibratedPruningModifier extends CalibratedModifier.with({
  /** The share of zeros: one for all, or one for each layer in the model's order. Required unless `mask_structure` is set. */
  sparsity: z.union([setting.fraction, z.array(setting.fraction)]).optional(),
  /** `N:M` prunes N of every M adjacent inputs; `0:0` is unstructured. */
  maskStructure: z
    .string()
    .regex(/^\d+:\d+$/, "must look like '2:4'")
    .default('0:0'),
  /** The layers to work on, by name, pattern or class. */
  targets: setting.names.default(['Linear']),
  /** Layers to leave as they are. */
  ignore: setting.names.default([]),
  /** In SparseGPT, keeps the zeros that a layer already has. */
  preserveSparsityMask: false,
  /** `owl` prunes a block less when more of its weights are outliers. */
  sparsityProfile: z.enum(['owl', 'OWL']).optional(),
  /** An outlier scores this many times the mean. @default `5` */
  owlM: setting.positive.optional(),
  /** Blocks' sparsities differ by up to twice this. @default `0.08` */
  owlLmbda: setting.fraction.optional(),
}) {
  private sparsities = new Map<Module, number>();
  /** The layers to prune in each repeated block that has been surveyed, and their share of outliers. */
  private surveyed: { layers: Module[]; share: number }[] = [];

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
    if (this.sparsityProfile && pattern) {
      this.fail(['sparsityProfile'], "'sparsity_profile' cannot go with a 'mask_structure'.");
    }
    if (!this.sparsityProfile && (this.owlM ?? this.owlLmbda) !== undefined) {
      this.fail([], "'owl_m' and 'owl_lmbda' need 'sparsity_profile: owl'.");
    }
  }

  /** @internal */
  get survey(): ((block: Block) => void) | undefined {
    // A saved recipe lists the sparsities that the profile gave.
    return this.sparsityProfile && !Array.isArray(this.sparsity)
      ? (block) => this.countOutliers(block)
      : undefined;
  }

  private countOutliers(block: Block): void {
    const named = (block.modules as [string, Weighted][]).filter(
      ([name, layer]) => this.sparsities.has(layer) && isInBlocks(block.model, name),
    );
    if (named.length === 0) return;
    const statistics = new StatisticsByLayer({ channels: true });
    block.calibrate({
      layers: named.map(([, layer]) => layer),
      see: (layer, input) => statistics.see(layer, input),
    });
    const indexIn = (name: string): string | undefined => /\.(\d+)\./.exec(name)?.[1];
    for (const index of new Set(named.map(([name]) => indexIn(name)))) {
      const layers = named.filter(([name]) => indexIn(name) === index).map(([, layer]) => layer);
      const scored = layers.map((layer) => ({
        weight: layer.weight,
        inputNorms: statistics.of(layer).sumOfSquares.sqrt(),
      }));
      this.surveyed.push({ layers, share: untracked(() => outlierShare(scored, this.owlM ?? 5)) });
    }
  }

  private applyProfile(): void {
    const surveyed = this.surveyed.splice(0);
    const sparsities = owlSparsities(
      surveyed.map(({ share }) => share),
      Number(this.sparsity),
      this.owlLmbda ?? 0.08,
    );
    if (sparsities.some((sparsity) => sparsity < 0 || sparsity > 1)) {
      this.fail(['owlLmbda'], "'owl_lmbda' takes some block's sparsity outside 0 to 1. Lower it.");
    }
    for (const [at, { layers }] of surveyed.entries()) {
      for (const layer of layers) this.sparsities.set(layer, sparsities[at]);
    }
  }

  override initialize({ model }: ModifierContext): void {
    if (this.sparsityProfile && !abilitiesOf(model).blocks) {
      this.fail(
        ['sparsityProfile'],
        "'sparsity_profile' needs a model with repeated blocks, such as a language model.",
      );
    }
    // Other libraries' routers are no Linear layers, so only its own name reaches one.
    const named = model
      .namedModules()
      .filter(([name, module]) => !abilitiesOf(module).isRouter || toList(this.targets).includes(name));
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
    this.applyProfile();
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
