import type { Block } from '../../algorithms/calibration/block.js';
import type { Module } from '../../nn/module.js';
import { compressWhole } from '../../schedule/blockwise.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';
import { ConfigGroups, GROUP_KEYS } from '../quantization/config-groups.js';

/** llm-compressor takes these; here they change nothing, since one block is all that is ever held. */
const MEMORY_KEYS = { offloadHessians: false, sequentialUpdate: false };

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

  protected requireQuantizers(model: Module): void {
    if (model.modules().some((module) => 'weight_fake_quant' in module)) return;
    this.fail(
      [],
      "nothing says how to quantize. Give it a 'scheme' or 'config_groups'; or add a QuantizationModifier, and use oneshot().",
    );
  }
}
