import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import type { Weighted } from '../../algorithms/calibration/mappings.js';
import { awaitsRounding } from '../../algorithms/calibration/scales.js';
import { hasClass, isMatch } from '../../match/modules.js';
import type { Module } from '../../nn/module.js';
import { compressWhole } from '../../schedule/blockwise.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';
import { ConfigGroups, GROUP_KEYS, RUNNING_KEYS } from '../quantization/config-groups.js';

const MEMORY_KEYS = {
  /** Has no effect. */
  offloadHessians: false,
  /** Has no effect. */
  sequentialUpdate: false,
  ...RUNNING_KEYS,
};

/** The keys of GPTQ's and SparseGPT's way through a layer. */
export const SWEEP_KEYS = {
  /** Columns that are settled before the others are moved. It changes speed, and in SparseGPT the choice of zeros. */
  blockSize: setting.count.default(128),
  /** The share of the Hessian's mean diagonal that is added to it, so that it can be inverted. */
  dampeningFrac: z.preprocess(
    (value) => value ?? undefined,
    setting.nonNegative.default(0.01),
  ) as unknown as z.ZodDefault<z.ZodType<number, number>>,
  /** The older name of `dampening_frac`. */
  percdamp: setting.nonNegative.optional(),
};

/** The base of modifiers that fit weights to calibration data, once, at their start. */
export abstract class CalibratedModifier extends Modifier.with(MEMORY_KEYS) {
  /** @internal */
  readonly isBlockwise: boolean = true;
  /** @internal */
  readonly needsData: boolean = true;

  override get calibrationBatches(): number {
    return 16;
  }

  /** @internal */
  prepare(_model: Module): void {}

  /** @internal */
  changes(_name: string, _module: Module): boolean {
    return false;
  }

  override touches(model: Module): string[] {
    return model.namedModules().flatMap(([name, module]) => (this.changes(name, module) ? name : []));
  }

  /** @internal */
  abstract compress(block: Block): void;

  override start(context: ModifierContext): void {
    this.blaming([], () => compressWhole([this], context));
  }
}

/** One that may also say how to quantize, where no QuantizationModifier does. */
export abstract class QuantizingModifier extends CalibratedModifier.with(GROUP_KEYS) {
  // Declared only, because check() sets it before fields are created.
  declare protected groups: ConfigGroups;

  protected override check(): void {
    this.groups = this.blaming([], () => new ConfigGroups(this, this.parser()));
  }

  /** @internal */
  get schemes(): ConfigGroups {
    return this.groups;
  }

  override initialize({ model }: ModifierContext): void {
    this.blaming([], () => this.groups.check(model));
  }

  /** @internal */
  override prepare(model: Module): void {
    this.groups.attach(model);
  }

  /** @internal */
  override changes(name: string, module: Module): boolean {
    return Boolean(this.groups.schemeOf(name, module)?.weight);
  }

  /** The block's Linear layers that have a weight to round, and that `ignore` does not name. */
  protected layersToRound(block: Block): [string, Weighted][] {
    this.requireQuantizers(block.model);
    return (block.modules as [string, Weighted][]).filter(
      ([name, layer]) =>
        awaitsRounding(layer) && hasClass(layer, /^Linear$/) && !isMatch(name, layer, this.ignore ?? []),
    );
  }

  protected requireQuantizers(model: Module): void {
    if (model.modules().some((module) => 'weight_fake_quant' in module)) return;
    this.fail(
      [],
      "nothing says how to quantize. Give it a 'scheme' or 'config_groups'; or add a QuantizationModifier, and use oneshot().",
    );
  }
}
